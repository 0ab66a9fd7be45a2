"""The public names, the one-way imports, and what happens when a part is missing."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

import cqrspark
from cqrspark import lake, learners, tracking
from tests.servers import ROOT

PACKAGE = ROOT / "cqrspark"
# A module may import its own layer and those before it. docs/internals.md lists the same order.
LAYERS = [
    {"version", "errors", "progress", "redaction", "storable", "declared"},
    {"conformal"},
    {"learners"},
    {"settings"},
    {"engine"},
    {"lake"},
    {"report"},
    {"stage_storage", "model", "estimator", "study", "tracking", "__init__"},
    {"workflows"},
    {"cli", "__main__"},
]


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def test_public_names():
    assert set(cqrspark.__all__) == {
        *("ConformalQuantileModel", "ConformalQuantileRegressor", "compare", "__version__"),
        *("CqrSparkError", "DataError", "MissingDependencyError", "ModelError", "SettingsError"),
        *("WorkerError", "Report", "Comparison"),
    }
    assert all(hasattr(cqrspark, name) for name in cqrspark.__all__)
    assert set(lake.__all__) == {"Source", "get_spark", "read_table", "write_table"}
    assert set(learners.__all__) == {"Learner", "Predictor", "ScikitLearnQuantiles"}
    # Saved models hold these names.
    assert callable(tracking.log_model) and callable(tracking._load_pyfunc)
    assert list(learners.custom._PerLevel.__dataclass_fields__) == ["regressors"]
    assert cqrspark.ConformalQuantileModel.__module__ == "cqrspark.model"
    assert cqrspark.ConformalQuantileRegressor.__module__ == "cqrspark.estimator"


def imported_names(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_one_way():
    layer = {name: depth for depth, names in enumerate(LAYERS) for name in names}
    for file in PACKAGE.rglob("*.py"):
        own = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for package, part, *_ in (f"{name}.__init__".split(".") for name in imported_names(file)):
            assert package != "cqrspark" or layer[part] <= layer[own], f"{file} imports {part}"


def test_only_the_runtime_module_touches_classic_spark():
    marks = ("sparkContext", ".rdd", ".persist(", ".cache(", "_jsc")
    users = [f.name for f in PACKAGE.rglob("*.py") if any(m in f.read_text("utf-8") for m in marks)]
    assert users == ["runtime.py"]


@pytest.mark.core
def test_scoring_from_a_zip_needs_only_numpy_and_numba(tmp_path):
    archive = shutil.make_archive(tmp_path / "package", "zip", ROOT, "cqrspark")
    folder = ROOT / "tests/lake/format_1"
    code = f"""
import sys
sys.modules.update(dict.fromkeys(["pyspark", "lightgbm", "sklearn", "torch", "quantile_forest"]))
sys.path.insert(0, {archive!r})
import pandas
from cqrspark.engine import pandas_scoring, model_format
model = model_format.loads(open({str(folder / "model.json")!r}, "rb").read(), "")
scored = pandas_scoring.score_pandas(model, pandas.read_csv({str(folder / "scored.csv")!r}))
print(model_format.__file__, scored.notna().all(axis=None))
"""
    result = python(code, cwd=tmp_path)
    assert result.stdout == f"{archive}/cqrspark/engine/model_format.py True\n", result.stderr


@pytest.mark.parametrize(
    ("missing", "environment", "advice"),
    [
        ("pyspark", {}, "pip install '.[spark]'"),
        ("torch", {}, "pip install '.[torch]'"),
        ("nothing", {"JAVA_HOME": "/no/java"}, "install Java 17"),
    ],
)
def test_a_missing_part_gives_one_line(missing, environment, advice):
    arguments = [
        "fit",
        "--input",
        "x",
        "--model",
        "y",
        "--set",
        f"learner={'network' if missing == 'torch' else 'linear'}",
    ]
    code = f"import sys; sys.modules[{missing!r}] = None\n"
    code += f"import cqrspark.cli; cqrspark.cli.main({arguments})"
    result = python(code, env={**os.environ, **environment})
    assert result.returncode == 2
    assert advice in result.stderr
    assert len(result.stderr.splitlines()) == 1
