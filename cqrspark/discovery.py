"""Finding the classes that a folder's files define, so that a new one needs no entry in a list."""

import pkgutil
from importlib import import_module
from typing import TypeVar

T = TypeVar("T", bound=type)


def subclasses_in(package: str, base: T, inner_module: str) -> list[T]:
    """Return the subclasses of `base` that a package's modules define. It also works from a zip.

    Args:
        package: The package's dotted name. Each of its modules is imported.
        base: The class whose subclasses are wanted.
        inner_module: The one module that is imported of each subpackage. The others may need
            pyspark, which a saved model has to score without.
    """
    found = []
    for entry in pkgutil.iter_modules(import_module(package).__path__, f"{package}."):
        module = import_module(f"{entry.name}.{inner_module}" if entry.ispkg else entry.name)
        classes = (value for value in vars(module).values() if isinstance(value, type))
        own = (each for each in classes if each.__module__ == module.__name__)
        found += [each for each in own if issubclass(each, base) and each is not base]
    return found  # type: ignore[return-value]
