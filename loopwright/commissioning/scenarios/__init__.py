"""A station's scenarios: checked, simulated, judged and swept."""

from loopwright.commissioning.scenarios.checking import check
from loopwright.commissioning.scenarios.simulation import simulate
from loopwright.commissioning.scenarios.testing import Results, run_tests

__all__ = ["Results", "check", "run_tests", "simulate"]
