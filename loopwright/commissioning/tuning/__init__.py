"""PID settings from a process model."""

from loopwright.commissioning.tuning.analysis import Analysis, analyse
from loopwright.commissioning.tuning.process import Process
from loopwright.commissioning.tuning.settings import Settings
from loopwright.commissioning.tuning.tune import RULES, Proposal, Tuning, tune

__all__ = ["RULES", "Analysis", "Process", "Proposal", "Settings", "Tuning", "analyse", "tune"]
