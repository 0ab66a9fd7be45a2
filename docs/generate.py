"""Make the files that repeat the source: `make reference`. A test checks that they are current."""

import ast
import inspect
import re
import subprocess
import sys
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import cqrspark
from cqrspark.cli import COMMANDS
from cqrspark.commands.job import JobSettings
from cqrspark.declared import Declaration, Declared
from cqrspark.lake.csv.cells import CsvOptions
from cqrspark.learners.registry import SINGLE_LEARNERS
from cqrspark.setting_params import settings_help
from cqrspark.settings import AdaptSettings, GateSettings, Settings
from cqrspark.study.design import StudySettings

ROOT = Path(__file__).parents[1]
_NOTE = "<!-- `make reference` makes this page from the source. -->"
_SETTINGS: dict[str, type[Declared]] = {
    "The model": Settings,
    "The commands": JobSettings,
    "The gate": GateSettings,
    "Recalibration": AdaptSettings,
    "`compare`": StudySettings,
    "`input_options` of a CSV file": CsvOptions,
    **{f"`learner_params` of `{name}`": kind for name, kind in SINGLE_LEARNERS.items()},
}
_KEYWORDS = '''"""The settings, spelt out for editors. `make reference` makes this file."""

from typing import TYPE_CHECKING

from cqrspark.setting_params import SettableParams

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from datetime import timedelta
    from typing import Any, Literal

    from pyspark.ml.param import Param
    from sklearn.base import BaseEstimator
    from typing_extensions import Self

    from cqrspark.learners.interface import Learner


class SettingKeywords(SettableParams):
    """It adds nothing when a program runs. An editor reads only source, and finds these."""

    if TYPE_CHECKING:
{params}

        def __init__(self, *, {with_defaults}) -> None:
            """Choose the settings.

            Args:
{meanings}
            """

        def setParams(  # type: ignore[override]
            self, *, {optional}) -> Self:
            """Change some settings, and keep the others."""
'''


def keywords() -> str:
    declared = Settings.declarations()
    source = _KEYWORDS.format(
        params="\n".join(f"        {each.name}: Param[Any]" for each in declared),
        with_defaults="".join(f"{d.name}: {d.annotation} = {d.default!r}," for d in declared),
        optional="".join(f"{each.name}: {each.annotation} = ...," for each in declared),
        meanings=settings_help(indent=16),
    )
    formatter = [sys.executable, "-m", "ruff", "format", "--stdin-filename", "keywords.py"]
    return subprocess.check_output(formatter, input=source, cwd=ROOT, encoding="utf-8")


def settings_page() -> str:
    commands = (
        f"| `{name}` | {summary} | {', '.join(f'`--{flag}`' for flag in flags.split())} |"
        for name, (summary, flags) in COMMANDS.items()
    )
    parts = [
        f"{_NOTE}\n# Settings",
        "A setting has one name in Python, in YAML and on the command line. [Commands]"
        "(commands.md) says how they are given, and [Limits](limits.md) how large they may be.",
    ]
    for title, kind in _SETTINGS.items():
        head = ["| setting | takes | default | meaning |", "| --- | --- | --- | --- |"]
        parts += [f"## {title}", "\n".join([*head, *map(_row, kind.declarations())])]
    parts += ["## Commands and their flags", "| command | does | flags |\n| --- | --- | --- |"]
    return "\n\n".join(parts) + "\n" + "\n".join(commands) + "\n"


def _row(setting: Declaration) -> str:
    takes = re.sub(r"Literal\[(.*?)\]", r"\1", setting.annotation.removesuffix(" | None"))
    takes = re.sub(r"^(.*) \| Sequence\[\1\]$", r"\1, or a list", takes).replace('"', "`")
    default = "" if setting.default is None else f"`{setting.default!r}`".replace("'", "")
    return f"| `{setting.name}` | {takes.replace(' | ', ' or ')} | {default} | {setting.meaning} |"


def api_page() -> str:
    public = {
        **{f"cqrspark.{name}": getattr(cqrspark, name) for name in cqrspark.__all__},
        **{
            f"{module.__name__}.{name}": getattr(module, name)
            for module in (cqrspark.lake, cqrspark.learners)
            for name in module.__all__
        },
        "cqrspark.tracking.log_model": cqrspark.tracking.log_model,
    }
    errors = {name for name, value in public.items() if name.endswith("Error")}
    parts = [f"{_NOTE}\n# The Python interface", "`help()` shows the same."]
    for name, value in public.items():
        if callable(value) and name not in errors:
            parts += [f"## `{name}`", *_described(value)]
            for member, own in _members(value) if inspect.isclass(value) else ():
                parts += [f"### `{value.__name__}.{member}`", *_described(own)]
    rows = (f"| `{name}` | {inspect.getdoc(public[name])} |" for name in sorted(errors))
    parts += ["## Errors", "\n".join(["| error | is raised when |", "| --- | --- |", *rows])]
    return "\n\n".join(parts) + "\n"


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    """The public methods and properties that this package defines and documents, by name."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("cqrspark")]
    found = {name: value for base in reversed(own) for name, value in vars(base).items()}
    for name, value in sorted(found.items()):
        is_property = isinstance(value, property | cached_property)
        function = value if is_property else getattr(kind, name)
        is_public = name[0] != "_" and (is_property or inspect.isroutine(function))
        if is_public and function.__doc__:
            yield name, function


def _described(value: Any) -> Iterator[str]:
    """The signature as the source spells it, whatever the libraries' versions, and the text."""
    if inspect.isfunction(value) or inspect.ismethod(value):
        node: Any = ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]
        arguments = re.sub(r"^(self|cls)(: [^,]+)?(, )?", "", ast.unparse(node.args))
        arguments = re.sub(r"(: [^,=]+)=", r"\1 = ", arguments)
        call = f"{node.name}({arguments}) -> {ast.unparse(node.returns).strip(chr(39))}"
        yield f"```python\n{textwrap.fill(call, 100, subsequent_indent='    ')}\n```"
    text = inspect.cleandoc(value.__doc__)
    if hasattr(value, "__signature__"):  # Its keywords are the settings.
        text = f"{text.partition(chr(10))[0]} See [Settings](settings.md#the-model)."
    for paragraph in text.split("\n\n"):
        title, _, body = paragraph.partition("\n")
        if title in ("Args:", "Attributes:", "Raises:"):
            items = re.sub(r"\n {8}", " ", body)
            items = re.sub(r"^ {4}([\w*]+): ", r"- `\1`: ", items, flags=re.MULTILINE)
            yield f"{title.replace('Args', 'Arguments')}\n\n{items}"
        elif title == "Returns:":
            yield f"Returns: {' '.join(body.split())}"
        elif paragraph.startswith("    "):
            yield f"```python\n{textwrap.dedent(paragraph)}\n```"
        else:
            yield paragraph


FILES = {
    "cqrspark/keywords.py": keywords,
    "docs/reference/settings.md": settings_page,
    "docs/reference/api.md": api_page,
}

if __name__ == "__main__":
    for file, make in FILES.items():
        (ROOT / file).write_text(make(), encoding="utf-8")
