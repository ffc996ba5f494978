"""How long commands take to start, in wall time, beside importing the two largest libraries."""

import os
import subprocess
import sys
import tempfile
import time

COMMAND = [sys.executable, "-m", "loopwright"]


def to_finish(command):
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def to_be_ready(**environment):
    with tempfile.TemporaryDirectory() as state:
        command = [*COMMAND, "run", "boiler", "--state", state, "--opcua-port", "0", "--web-port", "0"]
        began = time.perf_counter()
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=os.environ | environment
        ) as run:
            if not any(line.startswith(b"ready") for line in run.stdout):
                raise SystemExit("the boiler did not start")
            seconds = time.perf_counter() - began
            run.terminate()
    return seconds


def main():
    rows = {
        "import numba, asyncua": lambda: to_finish([sys.executable, "-c", "import numba, asyncua"]),
        "--help": lambda: to_finish([*COMMAND, "--help"]),
        "simulate tank": lambda: to_finish([*COMMAND, "simulate", "tank"]),
        "run boiler, to ready": to_be_ready,
    }
    times = {name: sorted(measure() for _ in range(3))[1] for name, measure in rows.items()}
    with tempfile.TemporaryDirectory() as cache:
        times["the same, compiling"] = to_be_ready(LOOPWRIGHT_CACHE=cache)
    for name, seconds in times.items():
        print(f"{name:<24}{seconds:6.2f} s {seconds / times['import numba, asyncua']:6.2f} x")


if __name__ == "__main__":
    main()
