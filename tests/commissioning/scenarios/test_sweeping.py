"""`sweep`, on a plant whose verdicts are known beforehand."""

import csv
import json
import os
import shlex
from concurrent.futures import CancelledError

import numpy as np
import pytest

from loopwright import InputError
from loopwright.commissioning.scenarios import check, sweep, workers
from loopwright.commissioning.scenarios.variations import make_cases
from loopwright.config.description import describe

# It ends at gain * u, so a case passes where that product is from 3 to 7.
STATION = """
name: product
scan: 1
plant:
  p: {type: fopdt, gain: 2, tau: 1, u: 2}
scenarios:
  settle: {duration: 60, expect: [{tag: p.y, final: [3, 7]}]}
"""
OWN_PLANT = '''
from loopwright.engine import Output, Param, Plant

class Source(Plant, compiled=False):
    """A constant."""

    level: float = Param("Its value")
    y: float = Output("Output")

    def step(self, dt):
        self.y = self.level
'''


@pytest.fixture
def station(tmp_path):
    (tmp_path / "a b.yaml").write_text(STATION)
    return tmp_path / "a b.yaml"


def test_a_grid_finds_the_pass_rate_and_the_worst_cases(station):
    result = sweep(station, {"p.gain": "1..4:4", "p.u": [1.1, 2.1]})
    products = [gain * u for gain in (1, 2, 3, 4) for u in (1.1, 2.1)]
    assert [case.passed for case in result.cases] == [3 <= product <= 7 for product in products]
    assert [case.margin for case in result.cases] == pytest.approx([1 - abs(p - 5) / 2 for p in products])
    assert result.pass_rate == 0.5
    assert [case.values for case in result.worst(2)] == [
        {"p.gain": "1", "p.u": "1.1"},
        {"p.gain": "4", "p.u": "2.1"},
    ]
    assert list(result.failures().values()) == [4]


def test_each_case_has_the_command_that_reproduces_it(cli, station, tmp_path):
    files = ("--csv", tmp_path / "s.csv", "--plot", tmp_path / "s.png")
    result = cli(
        "sweep", station, "--vary", "p.gain=0..4", "--set", "p.u=2.5", "--samples", "6", "--json", *files
    )
    cases = json.loads(result.stdout)["cases"]
    assert result.returncode == 1
    assert {case["passed"] for case in cases} == {True, False}
    for case in cases:
        words = [word.strip('"') for word in shlex.split(case["command"], posix=os.name != "nt")]
        again = json.loads(cli(*words[1:], "--json").stdout)["scenarios"][0]["expectations"][0]
        assert (again["passed"], again["margin"]) == (case["passed"], case["margin"])
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [row["passed"] == "1" for row in rows] == [case["passed"] for case in cases]
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    assert cli("sweep", station, "--vary", "p.gain=10%").returncode == 0


def drawn(station, vary, samples=None, seed=0):
    description = describe(station)
    return make_cases(description, check(description).catalog, vary, samples, seed)


@pytest.mark.parametrize(
    ("tag", "spread", "values"),
    [
        ("p.gain", "+-50%:3", ["1", "2", "3"]),
        ("p.gain", "-1..1", ["-1", "-0.5", "0", "0.5", "1"]),
        ("p.gain", "1000.001..1000.002:3", ["1000.001", "1000.0015", "1000.002"]),
        ("p.delay", "30 s..1 min:2", ["30", "60"]),
        ("p.tau", "1, 2 min", ["1", "2 min"]),
    ],
)
def test_ways_to_give_a_grid(station, tag, spread, values):
    assert drawn(station, {tag: spread}) == [{tag: value} for value in values]


def test_samples_follow_their_distributions_and_their_seed(station):
    vary = {"p.gain": "normal(2, 0.1)", "p.tau": "10..20"}
    cases = drawn(station, vary, 4000, seed=7)
    gain, tau = np.array([list(case.values()) for case in cases], float).T
    assert (gain.mean(), gain.std()) == pytest.approx((2, 0.1), abs=0.005)
    assert (tau.min(), tau.max(), tau.std()) == pytest.approx((10, 20, 10 / 12**0.5), abs=0.07)
    assert abs(np.corrcoef(gain, tau)[0, 1]) < 0.05
    assert drawn(station, vary, 10, seed=7) == cases[:10] != drawn(station, vary, 10, seed=8)


def test_a_case_that_cannot_run_fails_and_the_rest_go_on():
    result = sweep("tank", {"TIC-101.out_min": [0, 100]})
    assert [case.passed for case in result.cases] == [True, False]
    assert "must be below out_max" in result.worst(1)[0].finding


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--vary", "p.gian=1,2"], "did you mean 'p.gain'?"),
        (["--vary", "p.y=1,2"], "is an output"),
        (["--vary", "p.tau=-1..2"], "must be at least 0 s"),
        (["--vary", "p.tau=2..1"], "from a lower value to a higher"),
        (["--vary", "p.tau=1,5..2"], "decimal comma"),
        (["--vary", "p.tau=1..2:1"], "whole number from 2"),
        (["--vary", "p.delay=10%"], "no number to take a percentage of"),
        (["--vary", "p.tau=normal(2,1)"], "needs --samples"),
        (["--vary", "p.tau=1..2:999", "--vary", "p.gain=1..2:999"], "not 998,001"),
        (["--vary", "p.tau=1..2", "--vary", "p.tau=3"], "twice"),
        (["--vary", "p.tau=1..2", "--samples", "0"], "from 1 to"),
        (["--vary", "p.tau=1..2", "--jobs", "0"], "at least 1"),
    ],
)
def test_bad_sweeps_are_refused(cli, station, arguments, cause):
    result = cli("sweep", station, *arguments)
    assert result.returncode == 2
    assert cause in result.stderr


def test_processes_and_a_cluster_give_identical_results(tmp_path, monkeypatch):
    import distributed

    (tmp_path / "own.py").write_text(OWN_PLANT)
    own = STATION.replace("u: 2}", "u: q.y}\n  q: {type: 'own.py:Source', level: 2}")
    (tmp_path / "s.yaml").write_text(own)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }

    def swept(**where):
        return sweep("s.yaml", {"p.gain": "1..4", "q.level": "50%"}, samples=12, seed=3, **where).as_dict()

    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        monkeypatch.chdir(tmp_path)  # the workers stay in another folder
        alone = swept(jobs=1)
        assert 0 < alone["pass_rate"] < 1
        assert swept(scheduler=cluster.scheduler_address) == alone
        with pytest.raises(InputError, match="stopped early"), workers.cluster(cluster.scheduler_address):
            raise CancelledError  # what Dask raises once its scheduler has gone
    assert swept(jobs=2) == alone
