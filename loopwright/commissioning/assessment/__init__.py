"""Diagnosing a loop from routine data."""

from loopwright.commissioning.assessment.assess import Assessment, assess, assess_file

__all__ = ["Assessment", "assess", "assess_file"]
