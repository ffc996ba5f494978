"""How near a loop is to the least variance that its dead time allows (Harris, 1989)."""

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from loopwright.commissioning.assessment.oscillation import autocorrelation
from loopwright.commissioning.trends.cells import Floats

_ORDER = 30
_SAMPLES_A_TERM = 10


def minimum_variance_index(error: Floats, horizon: int) -> float | None:
    """The share of the variance that no controller could remove: 1 is the best possible, 0 far from it.

    `horizon` is the number of samples until a move shows. The error is modelled as filtered white noise, and
    the first `horizon` terms of the filter's impulse response are beyond any controller's reach.
    """
    if len(error) < _SAMPLES_A_TERM * (horizon + _ORDER) or np.ptp(error) == 0:
        return None
    correlation = autocorrelation(error)[: _ORDER + 1]
    weights = solve_toeplitz(correlation[:-1], correlation[1:])
    unpredictable = 1 - weights @ correlation[1:]
    impulse = lfilter([1.0], np.append(1.0, -weights), np.eye(1, horizon)[0])
    return float(np.clip(unpredictable * impulse @ impulse, 0.0, 1.0))
