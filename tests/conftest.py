import os

os.environ.setdefault(
    "OPENBLAS_NUM_THREADS", "1"
)  # the matrices are small, and tests run in parallel

import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

import gridmtd
from gridmtd.cli.main import app

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("GRIDMTD_EXAMPLES", "40")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def plan14():
    return gridmtd.plan("case14")


@pytest.fixture(scope="session")
def plan118():
    return gridmtd.plan("case118")


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "88")
    return lambda line: CliRunner().invoke(app, line.split())
