"""Settings from a YAML file and from `--set`."""

import re
from typing import Any

import yaml

from cqrspark.errors import SettingsError
from cqrspark.lake.text_decoding import decode

# A larger file is unlikely to hold settings.
MAX_BYTES = 2**20
# Aliases let a small file expand without limit, so its values are counted once expanded.
_MAX_NODES = 100_000
# PyYAML reads nested values by recursion, which a deep file would overflow.
_MAX_DEPTH = 20


class _Loader(yaml.SafeLoader):
    """Refuses repeated keys, deep nesting and aliases that multiply, and reads 1e6 as a number."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._nodes = 0
        self._sizes: dict[int, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        is_alias, before = self.check_event(yaml.AliasEvent), self._nodes
        self._depth += 1
        self._check(self._depth <= _MAX_DEPTH, "is nested too deeply")
        node = super().compose_node(parent, index)
        self._depth -= 1
        # An alias counts as all that it stands for. One to an unfinished node would be endless.
        self._nodes += self._sizes.get(id(node), _MAX_NODES) if is_alias else 1
        self._sizes.setdefault(id(node), self._nodes - before)
        self._check(self._nodes <= _MAX_NODES, f"expands to more than {_MAX_NODES:,} values")
        if isinstance(node, yaml.MappingNode) and not is_alias:
            seen = set()
            for key in (key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
                self._check(key not in seen, f"sets {key!r} twice")
                seen.add(key)
        return node

    def _check(self, condition: bool, problem: str) -> None:
        if not condition:
            raise yaml.MarkedYAMLError(problem=f"it {problem}", problem_mark=self.get_mark())


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+(\.\d*)?[eE][-+]?\d+$"), list("-+0123456789")
)


class _TextLoader(_Loader):
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012


def parse(text: str, where: str, as_text: bool = False) -> Any:
    """Read YAML text, or raise a `SettingsError` that says `where` it came from.

    With `as_text`, every scalar stays a string.
    """
    try:
        return yaml.load(text, _TextLoader if as_text else _Loader)
    except Exception as error:  # PyYAML lets ValueError and others escape from its constructors.
        # Only the problem is shown: PyYAML's own message quotes the line, which may hold a
        # password.
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        line = f", line {mark.line + 1}" if mark else ""
        hint = (
            "Indent with spaces, and quote text that holds : # { or a backslash in 'single quotes'."
        )
        raise SettingsError(
            f"{where}{line} cannot be read as YAML: {problem or type(error).__name__}. {hint}"
        ) from None


def read(path: str) -> dict[str, Any]:
    """Return the settings in a local YAML file by their names. Their values are not yet checked."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise SettingsError(f"{path} is over the limit of 1 MB for settings. Is it the right file?")
    values = parse(decode(data, path, "Save it as UTF-8."), path)
    if not isinstance(values, dict | None):
        raise SettingsError(f"{path} has to hold lines of the form `setting: value`.")
    return values or {}
