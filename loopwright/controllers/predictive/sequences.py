"""Histories of samples, newest first, and polynomials in z^-1."""

import math

from loopwright.engine import SettingError, Vector, helper


def whole_periods(duration: float, dt: float, key: str) -> int:
    """For `prepare`: a duration that must be a number of the block's periods."""
    periods = round(duration / dt)
    if abs(periods * dt - duration) > 1e-9 * duration:
        raise SettingError(key, f"{duration:g} s is no multiple of the block's period, {dt:g} s")
    return periods


@helper
def push(history: Vector, value: float) -> None:
    """Make room for the newest sample. One that has overflowed is stored as zero."""
    for index in range(len(history) - 1, 0, -1):
        history[index] = history[index - 1]
    history[0] = value if math.isfinite(value) else 0.0


@helper
def fill(values: Vector, value: float) -> None:
    for index in range(len(values)):
        values[index] = value


@helper
def total(values: Vector) -> float:
    """The sum, which is a polynomial's value at z = 1. It is finite only if every term is."""
    result = 0.0
    for index in range(len(values)):
        result += values[index]
    return result


@helper
def static_gain(a: Vector, b: Vector) -> float:
    """b(1) / a(1), or zero where the model integrates and has none."""
    if abs(total(a)) <= 1e-12 * abs(a[0]):
        return 0.0
    gain = total(b) / total(a)
    return gain if math.isfinite(gain) else 0.0


@helper
def is_stable(a: Vector, work: Vector) -> bool:
    """Whether every root lies within the unit circle (Schur-Cohn). `work` is at least as long as `a`."""
    for index in range(len(a)):
        work[index] = a[index]
    for last in range(len(a) - 1, 0, -1):
        reflection = work[last] / work[0]
        if not abs(reflection) < 1.0:
            return False
        for index in range(last // 2 + 1):
            low, high = work[index], work[last - index]
            work[index], work[last - index] = low - reflection * high, high - reflection * low
    return True
