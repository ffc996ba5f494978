"""Trend files as historians, PLC tools and spreadsheets export them."""

from loopwright.commissioning.trends.options import ReadOptions
from loopwright.commissioning.trends.trend import Signal, Trend, read_trend

__all__ = ["ReadOptions", "Signal", "Trend", "read_trend"]
