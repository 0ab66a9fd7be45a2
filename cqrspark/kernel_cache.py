"""Compiled kernels, kept on disk so that only a host's first worker compiles them.

Numba's own cache does not serve: it needs source files, which a zip lacks, it loads from folders
that other users may write, and workers that start together can mismatch its index and its data.
Here each file stands alone. Whatever goes wrong with one, the kernel is compiled as if it had none.
"""

import hashlib
import inspect
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from uuid import uuid4

import numba
from numba.core import caching, compiler, runtime, serialize

from cqrspark.progress import log
from cqrspark.version import __version__

_DIGEST_BYTES = 32
_sources: dict[str, tuple[Any, str]] = {}


def kernel(function: Callable[..., Any]) -> Any:
    """Decorate a function like Numba's `njit(nogil=True)`, and keep its machine code on disk."""
    compiled: Any = numba.njit(nogil=True)(function)
    compiled._cache = _Files(function)
    return compiled


class _Files(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        # The sources are read now, since an upgrade may replace them before the first call.
        for value in filter(callable, _used_by(function)):
            with suppress(Exception):
                _source_as_imported(value.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            with _private_folder() as folder:
                name = self._name(signature, context.codegen())
                with open(os.open(name, os.O_RDONLY, dir_fd=folder), "rb") as file:
                    _check_private(file.fileno())
                    digest, payload = file.read(_DIGEST_BYTES), file.read()
            if hashlib.sha256(payload).digest() != digest:
                return None
            runtime.rtsys.initialize(context)
            return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        except Exception as error:
            log.debug("Compiling %s: %r", self._function.__name__, error)
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception), _private_folder() as folder:
            payload, draft = serialize.dumps(result._reduce()), uuid4().hex
            flags, name = os.O_WRONLY | os.O_CREAT, self._name(signature, result.codegen)
            try:
                with open(os.open(draft, flags, 0o600, dir_fd=folder), "wb") as file:
                    file.write(hashlib.sha256(payload).digest() + payload)
                os.replace(draft, name, src_dir_fd=folder, dst_dir_fd=folder)
            except OSError:
                os.unlink(draft, dir_fd=folder)

    def _name(self, signature: Any, codegen: Any) -> str:
        """Name a kernel's file by a hash of all that its machine code depends on.

        The magic tuple holds the processor's features.
        """
        function = self._function
        switches = sorted(each for each in os.environ.items() if each[0].startswith("NUMBA_"))
        parts = [*map(_definition, _used_by(function))], signature, codegen.magic_tuple(), switches
        key = repr((*parts, __version__, numba.__version__, sys.version))
        return f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()}"


def _used_by(function: Callable[..., Any]) -> list[Any]:
    return [function, *map(function.__globals__.get, function.__code__.co_names)]


def _source_as_imported(name: str) -> str:
    """Return a module's source as of a kernel's first use of it. A reload gives it a new spec."""
    module = sys.modules[name]
    if name not in _sources or _sources[name][0] is not module.__spec__:
        _sources[name] = module.__spec__, inspect.getsource(module)
    return _sources[name][1]


def _definition(value: Any) -> str:
    """A constant's value, or the source of a function's whole module."""
    if inspect.ismodule(value):
        return value.__name__
    return _source_as_imported(value.__module__) if callable(value) else repr(value)


@contextmanager
def _private_folder() -> Iterator[int]:
    """Open this user's cache folder, and yield its descriptor.

    Unlike a path, a descriptor lets nobody put another folder in its place once it is checked.
    """
    path = os.path.join(tempfile.gettempdir(), f"cqrspark-kernels-{os.geteuid()}")
    with suppress(FileExistsError):
        os.mkdir(path, 0o700)
    folder = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        _check_private(folder)
        yield folder
    finally:
        os.close(folder)


def _check_private(descriptor: int) -> None:
    found = os.fstat(descriptor)
    if found.st_uid != os.geteuid() or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError("another user can write the kernels' cache")
