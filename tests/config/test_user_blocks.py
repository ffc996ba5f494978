"""Blocks and plants from a user's own file."""

import os
import re
import textwrap

import numpy as np
import pytest
from pytest import approx

import loopwright
from loopwright import InputError, Refused
from loopwright.engine import cache
from loopwright.runtime.commands import Write
from tests.running import Running
from tests.support import ROOT, wait_for

HEADER = """\
import statistics, sys
import numpy as np
from loopwright.engine import *
class Mine(Block, compiled={compiled}):
    u: float = Input("In")
    y: float = Output("Out")
"""
STEP = "\ndef step(self, dt): pass"
STATION = """\
name: own
scan: 10 ms
blocks:
  mine: {type: "mine.py:Mine", u: 1}
  other: {type: ramp, over: 1000, final: 100000}
"""


def steady_folder(name, fallback):
    """The same path in every run, since a file's path is part of the key to its compiled code."""
    folder = (cache.folder() or fallback) / "tests" / os.environ.get("PYTEST_XDIST_WORKER", "main") / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def write(folder, body, compiled=False):
    """The body starts on line 7."""
    body = textwrap.indent(textwrap.dedent(body).strip("\n"), "    ")
    (folder / "mine.py").write_text(HEADER.format(compiled=compiled) + body + "\n")
    (folder / "own.yaml").write_text(STATION)
    return folder / "own.yaml"


def fails_once_and_recovers(station, value, cause):
    station["mine.u"] = 1
    station.step()
    before, began = station["mine.y"], station["other.y"]
    station["mine.u"] = value
    recording = station.run("30 ms")
    assert (recording["mine.y"].tolist(), station.quality("mine.y")) == ([before] * 3, 2)
    assert station["other.y"] == approx(began + 3)
    station["mine.u"] = 1
    station.step()
    assert station.quality("mine.y") == 0
    assert len(station.notices) == 1 and re.search(cause, station.notices[0]), station.notices


FAILING = """
counts: Vector = State()
def prepare(self, setup):
    self.counts = np.zeros(3)
def start(self, dt):
    pass
def step(self, dt):
    self.counts[0] += 1.0
    if self.u == 2.0:
        raise ValueError("two")
    if self.u == 3.0:
        self.counts[int(self.u)] = 1.0
    if self.u == 4.0:
        self.counts[1] += np.log(self.u - 4.0)
    self.counts[2] = 7 // (5 - int(self.u))
    self.y = self.counts[0]
"""


@pytest.fixture(scope="module", params=[True, False], ids=["compiled", "python"])
def failing(request, tmp_path_factory):
    return write(
        steady_folder(f"failing-{request.param}", tmp_path_factory.getbasetemp()), FAILING, request.param
    )


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (2, r"ValueError: two \(mine.py:15\)"),
        (3, r"IndexError: .* \(mine.py:17\)"),
        (4, "not a finite number"),
        (5, r"ZeroDivisionError: .* \(mine.py:20\)"),
    ],
)
def test_a_failed_step_is_undone_and_reported_once_while_the_others_go_on(failing, value, cause):
    station = loopwright.load(failing)
    fails_once_and_recovers(station, value, cause)
    assert station["mine.y"] == 2, "only the two steps that succeeded count"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sys.exit(3)", "SystemExit"),
        ("statistics.mean([])", "StatisticsError"),
        ("self.y = 'x'", "ValueError"),
    ],
)
def test_a_python_block_is_reported_at_its_own_line(tmp_path, line, cause):
    station = loopwright.load(write(tmp_path, f"def step(self, dt):\n    if self.u > 5:\n        {line}"))
    fails_once_and_recovers(station, 9, rf"{cause}: .* \(mine.py:9\)")


@pytest.mark.parametrize(
    ("body", "compiled", "message"),
    [
        ("def step(self dt): pass", False, r"own.yaml:4: mine: .*mine.py:7: SyntaxError"),
        ("import no_such_package", False, "mine.py:7: ModuleNotFoundError"),
        ("def step(self): pass", True, r"mine.py:7: Mine.step must take \(self, dt\)"),
        ("def __init__(self, gain): pass", False, r"Mine.__init__ must take \(self\)"),
        ("def check(self): return None", False, "Mine.check must yield"),
        (
            "def prepare(self, setup): statistics.mean([])" + STEP,
            False,
            r"cannot be prepared: .* \(mine.py:7\)",
        ),
        ("word: str = Input('A word')" + STEP, False, "a pin is a float"),
        ("def step(self, dt):\n    self.y = self.uu", True, "mine.py:8: Mine cannot be compiled: .*'uu'"),
    ],
)
def test_a_faulty_class_is_an_input_error_with_its_line(tmp_path, body, compiled, message):
    with pytest.raises(InputError, match=message):
        loopwright.load(write(tmp_path, body, compiled))


@pytest.mark.parametrize(
    ("kind", "message"), [("mine.py:Mien", "did you mean 'Mine'"), ("min.py:Mine", "cannot read")]
)
def test_a_wrong_name(tmp_path, kind, message):
    path = write(tmp_path, "")
    path.write_text(STATION.replace("mine.py:Mine", kind))
    with pytest.raises(InputError, match=message):
        loopwright.load(path)


@pytest.mark.parametrize("method", ["span", "unit_of"])
def test_a_unit_or_a_range_that_raises_is_found_by_check(tmp_path, method):
    body = f"def {method}(self, pin):\n    return 1 / 0\ndef step(self, dt):\n    pass"
    with pytest.raises(InputError, match=r"ZeroDivisionError: .* \(mine\.py:8\)"):
        loopwright.load(write(tmp_path, body))


def test_a_check_that_raises_refuses_the_write(tmp_path):
    station = loopwright.load(write(tmp_path, "def out_of_range(self, pin): return {}[pin]" + STEP))
    with pytest.raises(Refused, match=r"KeyError.*mine.py:7"):
        station["mine.u"] = 5
    assert station["mine.u"] == 1


def test_a_running_station_survives_an_exception_and_takes_up_an_edit(tmp_path):
    body = "def step(self, dt):\n    self.y = {} // int(self.u)"
    folder = steady_folder("edited", tmp_path)
    with Running(write(folder, body.format(12), compiled=True), tmp_path / "state") as run:
        assert run.client.value("mine.y") == 12
        run.client.command(Write({"mine.u": 0}))
        wait_for(lambda: "ZeroDivisionError" in run.log, "the report")
        run.client.command(Write({"mine.u": 2}))
        wait_for(lambda: run.client.value("mine.y") == 6, "the recovery")
        write(folder, "def step(self dt): pass")
        with pytest.raises(InputError, match="SyntaxError"):
            run.client.reload()
        write(folder, body.format(14), compiled=True)
        run.client.reload()
        wait_for(lambda: run.client.value("mine.y") == 7, "the edit")
        assert run.log.count("ZeroDivisionError") == 1


@pytest.mark.parametrize("interpret", [False, True])
def test_the_manuals_example(tmp_path, interpret):
    folder = steady_folder(f"manual-{interpret}", tmp_path)
    page = (ROOT / "docs" / "own-blocks.md").read_text(encoding="utf-8")
    for name, text in re.findall(r"```\w+\n# (\S+)\n(.*?)```", page, re.S):
        (folder / name).write_text(text, encoding="utf-8")
    recording = loopwright.load(folder / "station.yaml", interpret=interpret).run("1 h")
    # At rest the outflow, 0.02 sqrt(level), equals the inflow, 0.0005 of the valve's percent.
    assert (recording["LT-1"][-1], recording["LV-1"][-1]) == approx((1.5, 40 * np.sqrt(1.5)), rel=1e-4)
    assert recording["peak.y"][-1] == recording["LT-1"].max()


def test_outputs_that_nothing_computes_are_an_error(tmp_path):
    with pytest.raises(InputError, match=r"mine\.py:4: Mine has outputs, .* `step\(self, dt\)`"):
        loopwright.load(write(tmp_path, "def update(self, dt):\n    self.y = self.u"))
