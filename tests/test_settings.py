import contextlib
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cqrspark import ConformalQuantileRegressor, CqrSparkError, SettingsError
from cqrspark.commands.job import KINDS, Job
from cqrspark.lake.csv.cells import CsvOptions
from cqrspark.learners.registry import SINGLE_LEARNERS
from tests.servers import ROOT

NAMES = [name for kind in KINDS for name in kind.names()]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"covrage": 0.9}, "Did you mean 'coverage'"),
        ({"labelCol": "y"}, "Did you mean 'label_col'"),
        ({"coverage": 90}, "between 0 and 1"),
        ({"coverage": [i / 30 for i in range(1, 22)]}, "at most 20 levels"),
        ({"method": "cqr_m"}, "Did you mean 'cqr-m'"),
        ({"symmetric": "no"}, "true or false"),
        ({"bounds": (3, 1)}, "a lower and a higher limit"),
        ({"quantile_cols": ["a"]}, "lower, median, upper"),
        ({"group_cols": ["LABEL"]}, "holds the label"),
        ({"group_cols": "store", "key_cols": "store"}, "finer key"),
        ({"train_on": "workers", "learner": "forest"}, "'boosting' and 'network' can train"),
        ({"learner_params": {"num_leafs": 3}}, "Did you mean 'num_leaves'"),
        ({"learner_params": {"num_leaves": 1000}}, "from 2 to 256"),
        ({"learner": "auto", "learner_params": {"forrest": False}}, "Did you mean 'forest'"),
    ],
)
def test_bad_settings_are_refused_with_a_remedy(given, message):
    with pytest.raises(SettingsError, match=message):
        ConformalQuantileRegressor(**given)


def test_null_values_stay_as_typed():
    job = Job.load("fit", [], ["input_options.null_values=9999.00,NULL,00"], {})
    assert job.io.input_options == {"null_values": ["9999.00", "NULL", "00"]}


@pytest.mark.parametrize(
    ("assignment", "expected"),
    [
        ("label_col=007", "007"),
        ("batch_id=1.10", "1.10"),
        ("feature_cols=[2020, no, 'a,b']", ["2020", "no", "a,b"]),
        ("feature_cols=", []),
        ("method='cqr-r'", "cqr-r"),
        ("coverage=.8, 9e-1", [0.8, 0.9]),
        ("symmetric=False", False),
        ("input_options.header=False", {"header": False}),
        ("input_options.decimal=,", {"decimal": ","}),
        ("input_options.skip_rows=2", {"skip_rows": 2}),
        ("input_options.null_values=[#N/A, '?']", {"null_values": ["#N/A", "?"]}),
        ('input_options.null_values=[?,"\\N"]', {"null_values": ["?", "\\N"]}),
        ("key_cols=[kg] mass,b", ["[kg] mass", "b"]),
        ("output_options.password=0123", {"password": "0123"}),
        ("learner_params.max_rounds=1e3", {"max_rounds": 1000}),
    ],
)
def test_an_assignment_is_read_by_its_settings_type(assignment, expected):
    assert list(Job.load("fit", [], [assignment], {}).given.values()) == [expected]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"warp": 1}, "warp needs true or false, and got 1."),
        ({"num_leaves": 2.5}, "num_leaves needs a whole number from 2 to 256, and got 2.5."),
        ({"learning_rate": 2}, "learning_rate needs a number from 0.0001 to 1, and got 2."),
        ({"wrap": True}, "boosting has no option 'wrap'. Did you mean 'warp'?"),
    ],
)
def test_a_learners_options_are_checked_like_settings(options, message):
    with pytest.raises(SettingsError) as raised:
        ConformalQuantileRegressor(learner_params=options)
    assert str(raised.value) == f"learner_params: {message}"


def test_settings_are_params():
    estimator = ConformalQuantileRegressor(label_col="y")
    changed = estimator.copy({estimator.coverage: 0.5}).settings
    assert (changed.label_col, changed.coverage, estimator.settings.coverage) == (
        "y",
        (0.5,),
        (0.9,),
    )


def test_flags_beat_assignments_which_beat_files(tmp_path):
    file = tmp_path / "job.yaml"
    file.write_bytes(
        "label_col: a\r\nseed: 1\r\nmax_train_rows: 1e5\r\ntime_col: größe".encode("utf-16")
    )
    assignments = ["seed=2", "label_col=b", "bounds=(0, None)", "key_cols=no,2020", "where=a: b"]
    assignments += ["learner_params.num_leaves=9", "input_options.delimiter=,"]
    job = Job.load("fit", [str(file)], assignments, {"label_col": "c"})
    found = job.settings
    assert (found.label_col, found.seed, found.max_train_rows, found.time_col) == (
        "c",
        2,
        100_000,
        "größe",
    )
    assert (found.bounds, found.key_cols, job.io.where) == ((0, None), ("no", "2020"), "a: b")
    assert (found.learner_params, job.io.input_options) == ({"num_leaves": 9}, {"delimiter": ","})


BOMB = "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(30))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOMB, "expands to more than"),
        ("coverage: &a [*a]", "expands to more than"),
        ("coverage: " + "[" * 5000, "nested too deeply"),
        ("seed: 1\nseed: 2", "sets 'seed' twice"),
        ("#" * 2**20 + "\n", "limit of 1 MB"),
        ("seed: !!python/object/apply:os.getpid []", "cannot be read as YAML"),
        ("- a", "setting: value"),
        ("seed: 1\n\tmode: append", "line 2"),
    ],
    ids=lambda value: value[:12],
)
def test_hostile_files_are_refused(tmp_path, text, message):
    (tmp_path / "job.yaml").write_text(text)
    with pytest.raises(SettingsError, match=message):
        Job.load("fit", [str(tmp_path / "job.yaml")], [], {})


fragments = st.sampled_from(
    [
        *"[]{}:,&*!|>'\"#-\n ",
        "0.9",
        "1e999",
        ".nan",
        "null",
        "true",
        "2024-13-45",
        "auto",
        "a",
        "9" * 400,
    ]
)
values = st.lists(fragments, max_size=6).map("".join)


@settings(max_examples=600)
@given(st.sampled_from(NAMES), values, st.binary(max_size=4) | st.just(b""))
def test_any_file_or_assignment_loads_or_gets_a_message(tmp_path_factory, name, value, junk):
    file = tmp_path_factory.getbasetemp() / "fuzzed.yaml"
    file.write_bytes(f"{name}: {value}".encode() + junk)
    for files, assignments in (
        ([str(file)], []),
        ([], [f"{name}={value}"]),
        ([], [f"{name}.x={value}"]),
    ):
        with contextlib.suppress(CqrSparkError):
            assert Job.load("fit", files, assignments, {}).settings.coverage


@pytest.mark.parametrize("file", sorted((ROOT / "conf").glob("*.yaml")), ids=lambda file: file.name)
def test_shipped_settings_load(file):
    assert Job.load("fit", [str(file)], [], {}).io.input


def test_every_setting_is_documented():
    documented = set(
        re.findall(r"`(\w+)`", "".join(p.read_text() for p in ROOT.glob("docs/**/*.md")))
    )
    options = [name for kind in SINGLE_LEARNERS.values() for name in kind.__dataclass_fields__]
    assert {*NAMES, *CsvOptions.names(), *options} - documented == set()
