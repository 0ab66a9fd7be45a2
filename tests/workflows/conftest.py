import pytest

from cqrspark.cli import main


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, as a notebook would. Gives its exit code, stdout, stderr."""

    def run(*arguments, **settings):
        assignments = [
            part for key, value in settings.items() for part in ("--set", f"{key}={value}")
        ]
        try:
            main([*map(str, arguments), *assignments])
        except SystemExit as stop:
            assert stop.code, "success has to return, or a Databricks task fails"
            return stop.code, *capsys.readouterr()
        return 0, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def sales(history, tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "sales"
    history.write.parquet(str(path))
    return path
