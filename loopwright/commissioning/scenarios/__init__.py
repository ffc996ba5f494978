"""A station's scenarios: checked, simulated, judged and swept."""

from loopwright.commissioning.scenarios.checking import check
from loopwright.commissioning.scenarios.live import run_live
from loopwright.commissioning.scenarios.reports import html_report, junit_report
from loopwright.commissioning.scenarios.simulation import simulate
from loopwright.commissioning.scenarios.sweeping import Sweep, sweep
from loopwright.commissioning.scenarios.testing import Results, run_tests

__all__ = [
    "Results",
    "Sweep",
    "check",
    "html_report",
    "junit_report",
    "run_live",
    "run_tests",
    "simulate",
    "sweep",
]
