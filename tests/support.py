"""Small helpers for tests that need tools, ports or patience."""

import contextlib
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def missing(what):
    """Skip for want of something that not every machine has. Continuous integration must have it all."""
    if os.environ.get("LOOPWRIGHT_NO_SKIPS"):
        pytest.fail(f"{what} is missing")
    pytest.skip(f"needs {what}")


def program(name):
    """The path of a program that the test cannot do without."""
    return shutil.which(name) or missing(f"the program {name}")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what="the condition", timeout=60.0):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value


@contextlib.contextmanager
def pty_pair(folder):
    """The paths of two serial ports that are wired to each other."""
    ends = [folder / "near", folder / "far"]
    with subprocess.Popen([program("socat"), *(f"pty,raw,echo=0,link={end}" for end in ends)]) as socat:
        try:
            wait_for(lambda: all(end.exists() for end in ends), "socat")
            yield [str(end) for end in ends]
        finally:
            socat.terminate()
