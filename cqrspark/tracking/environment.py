"""What a logged model needs where it is loaded: this package's code, and a few libraries."""

from collections.abc import Mapping
from importlib import metadata, resources
from pathlib import Path
from typing import Any

from cqrspark.saved.contents import ModelContents
from cqrspark.setting_types import CUSTOM

# Scoring a pandas frame imports no others. A user's own learner often needs the last one too.
_TO_SCORE = ("numba", "numpy", "pandas", "pyarrow", "python-dateutil", "scipy")
_FOR_OWN_LEARNER = ("scikit-learn",)


def with_environment(
    options: Mapping[str, Any], model: ModelContents, folder: Path
) -> dict[str, Any]:
    """`log_model`'s options, with a copy of the package that is made in `folder`.

    The libraries are pinned to their versions here. The options may replace them, and the copy.
    """
    chosen = dict(options)
    name = "code_path" if options.get("code_path") else "code_paths"  # MLflow 2 has both.
    paths = [*(options.get(name) or ())]
    if not (options.get("infer_code_paths") or any(Path(p).name == "cqrspark" for p in paths)):
        _copy_sources(resources.files("cqrspark"), folder / "cqrspark")
        chosen[name] = [*paths, str(folder / "cqrspark")]
    if not (options.get("pip_requirements") or options.get("conda_env")):
        names = _TO_SCORE + _FOR_OWN_LEARNER * (model.settings.learner == CUSTOM)
        extra = chosen.pop("extra_pip_requirements", None) or []
        extra = [f"-r {extra}"] if isinstance(extra, str) else extra
        chosen["pip_requirements"] = [*(f"{n}=={metadata.version(n)}" for n in names), *extra]
    return chosen


def _copy_sources(source: Any, target: Path) -> None:
    """`source` is a folder, which under spark-submit may lie in a zip."""
    target.mkdir()
    for entry in source.iterdir():
        if entry.is_dir() and entry.name != "__pycache__":
            _copy_sources(entry, target / entry.name)
        elif entry.is_file():
            (target / entry.name).write_bytes(entry.read_bytes())
