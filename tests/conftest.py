"""Fixtures that every test may use."""

import logging
import os
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings

from tests.support import ROOT, missing

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_xdist_auto_num_workers():
    """One more than the processors, since the tests of running stations spend their time waiting."""
    return min(8, (os.cpu_count() or 1) + 1)


@pytest.fixture(autouse=True)
def private_state_folder(tmp_path_factory, monkeypatch):
    """Keep tests out of the user's own state folder."""
    monkeypatch.setenv("LOOPWRIGHT_STATE", str(tmp_path_factory.mktemp("state")))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public reference data, which lives beside the repository."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        missing("the reference data in ../shared/data")
    return folder


@pytest.fixture
def cli(capsys):
    """Run a command in this process: `cli("check", path)` has `returncode`, `stdout` and `stderr`."""
    from loopwright.cli.main import main

    def run(*arguments):
        try:
            status = main([os.fspath(a) if isinstance(a, os.PathLike) else str(a) for a in arguments])
        except SystemExit as stop:
            status = stop.code
        return subprocess.CompletedProcess([sys.executable, *arguments], status, *capsys.readouterr())

    yield run
    logging.getLogger("loopwright").setLevel(logging.NOTSET)  # which a command sets for its whole process
