"""Valve stiction from the shape of an oscillation, after He, Wang, Pottmann and Qin (2007).

A sticking valve moves as a square wave, so the first integrator after it puts out a triangle: the controller,
or the process if that integrates. Any other cause of oscillation leaves a sine.
"""

from itertools import pairwise

import numpy as np

from loopwright.commissioning.assessment.oscillation import crossings, without_drift
from loopwright.commissioning.trends.cells import Floats

# The authors' limits; between them the method does not decide.
_SINE, _TRIANGLE = 0.4, 0.6
# With fewer than seven samples to a half-cycle the two shapes look alike.
SHORTEST_PERIOD = 14
_MOST_HALF_CYCLES = 400


def _least_error(values: Floats, shapes: Floats) -> float:
    """The squared error of whichever shape, scaled to suit, fits best."""
    explained = (shapes @ values) ** 2 / np.maximum(np.sum(shapes**2, axis=1), 1e-100)
    return float(values @ values - explained.max())


def _sines(phase: Floats) -> Floats:
    stretch, shift = np.meshgrid(np.linspace(0.8, 1.2, 21), np.linspace(-0.1, 0.1, 21))
    return np.cos(np.pi * stretch.reshape(-1, 1) * (phase - 0.5 - shift.reshape(-1, 1)))


def _triangles(phase: Floats) -> Floats:
    peak = np.linspace(0.02, 0.98, 97).reshape(-1, 1)
    return np.minimum(phase / peak, (1 - phase) / (1 - peak))


def stiction_index(values: Floats, period: float) -> float | None:
    """From 0 for a sine to 1 for a triangle, fitted to each half-cycle; None if there are too few."""
    centred = without_drift(values, period)
    zeros = crossings(centred, 0.3 * centred.std())[: _MOST_HALF_CYCLES + 1]
    halves = []
    for start, end in pairwise(zeros):
        rows = np.arange(np.ceil(start), np.floor(end) + 1).astype(int)[:: int(end - start) // 200 + 1]
        if len(rows) > 2:
            halves.append((centred[rows], (rows - start) / (end - start)))
    if len(halves) < 4:
        return None
    # A setpoint change or an upset makes a half-cycle of another size, whose shape would outweigh the rest.
    usual = np.percentile([np.abs(half).max() for half, _ in halves], 50, method="lower")
    halves = [(half, phase) for half, phase in halves if 0.5 <= np.abs(half).max() / usual <= 2]
    sine = sum(_least_error(half, _sines(phase)) for half, phase in halves)
    triangle = sum(_least_error(half, _triangles(phase)) for half, phase in halves)
    return sine / (sine + triangle) if sine + triangle > 0 else None


def verdict(of_out: float | None, of_pv: float | None) -> bool | None:
    """Routine data does not say whether the process integrates, so a triangle in either signal counts."""
    indices = [index for index in (of_out, of_pv) if index is not None]
    if max(indices, default=0.0) >= _TRIANGLE:
        return True
    return False if of_out is not None and of_out <= _SINE and max(indices) <= 0.5 else None
