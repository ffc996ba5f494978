"""Discrete models for the GPC.

Least squares on the ARX equation gives a start. Noise on the output biases that estimate, so it is then
refined on the simulated output, which is also what judges the orders and the dead time.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from loopwright.commissioning.identification.models import Arx, Model
from loopwright.commissioning.identification.statistics import (
    Fit,
    derivatives,
    fit_percent,
    half_widths,
    project,
)
from loopwright.commissioning.trends import Signal
from loopwright.commissioning.trends.cells import Floats
from loopwright.errors import InputError

ORDERS = ((1, 1), (1, 2), (2, 2), (2, 3))
_LARGEST_POLE = 1 - 1e-6
_SAMPLES = (20, 2_000_000)


@dataclass(frozen=True)
class _Structure:
    poles: int
    terms: int
    first_term: int


class ArxFitter:
    """Fits one record, resampled every `period` seconds, starting from a continuous fit of it."""

    def __init__(self, u: Signal, y: Signal, period: float, guide: Fit) -> None:
        start = min(u.time[0], y.time[0])
        samples = (y.time[-1] - start) / period + 1
        if not _SAMPLES[0] <= samples <= _SAMPLES[1]:
            raise InputError(
                f"--period {period:g} s gives {samples:.0f} samples; it takes {_SAMPLES[0]} to {_SAMPLES[1]}"
            )
        assert isinstance(guide.model, Model)
        self._record, self._period, self._guide, self._lag = y, period, guide, guide.model
        self._time = start + period * np.arange(int(samples + 1e-9))
        self._y = np.interp(self._time, y.time, y.values)
        self._u = _mean_over_period(u, self._time, period) - guide.rest_input

    def fit(self, poles: int, terms: int) -> Fit:
        """The best model with this many poles and this many terms in `b`."""
        # A second lag takes the place of some of the first-order model's dead time.
        delays = (self._lag.delay / self._period) * np.array([1.0] if poles == 1 else [1.0, 0.7, 0.4, 0.0])
        firsts = {max(int(delay) + shift, 1) for delay in delays for shift in (0, 1, 2)}
        tried = [self._refine(_Structure(poles, terms, first)) for first in sorted(firsts)]
        best = min(tried, key=lambda attempt: attempt[0])
        for direction in (-1, 1):
            while (first := best[1].first_term + direction) >= 1 and first not in firsts:
                firsts.add(first)
                best = min(
                    best, self._refine(_Structure(poles, terms, first)), key=lambda attempt: attempt[0]
                )
        return self._describe(*best[1:])

    def _columns(self, structure: _Structure, a: Floats) -> list[Floats]:
        filtered = lfilter([1.0], a, self._u)
        columns = [_later(filtered, structure.first_term + term) for term in range(structure.terms)]
        columns.append(np.ones(len(self._y)))
        if self._guide.running:
            ringing = lfilter([1.0], a, np.eye(1, len(self._y))[0])
            columns += [_later(ringing, shift) for shift in range(structure.poles)]
        return columns

    def _refine(self, structure: _Structure) -> tuple[float, _Structure, Floats]:
        def residual(tail: Floats) -> Floats:
            modelled = project(self._columns(structure, _stable(tail)), self._y)[1]
            return np.asarray((self._y - modelled) / np.ptp(self._record.values))

        past = [-_later(self._y, n) for n in range(1, structure.poles + 1)]
        past += [_later(self._u, structure.first_term + term) for term in range(structure.terms)]
        past.append(np.ones(len(self._y)))
        skip = structure.poles
        equation = project([column[skip:] for column in past], self._y[skip:])[0][:skip]
        lags = [self._lag.tau, *[max(self._lag.delay, self._period) / 3] * (skip - 1)]
        guided = np.poly([math.exp(-self._period / lag) for lag in lags])[1:]
        start = min(_stable(equation)[1:], guided, key=lambda tail: float(np.sum(residual(tail) ** 2)))
        result = least_squares(residual, start, x_scale="jac", max_nfev=30)
        return float(result.cost), structure, _stable(result.x)

    def _describe(self, structure: _Structure, a: Floats) -> Fit:
        columns = self._columns(structure, a)
        weights, modelled = project(columns, self._y)
        b = weights[: structure.terms]
        model = Arx(tuple(a.tolist()), (*[0.0] * structure.first_term, *b.tolist()), self._period)

        def output(tail: Floats) -> Floats:
            return np.asarray(weights @ np.array(self._columns(structure, np.append(1.0, tail))))

        sensitivities = [*derivatives(output, a[1:], np.full(structure.poles, 1e-5 * a.sum())), *columns]
        gradient = np.zeros((1, len(sensitivities)))
        gradient[0, : structure.poles + len(b)] = [-model.gain] * structure.poles + [1.0] * len(b)
        width = half_widths(sensitivities, self._y - modelled, gradient / a.sum())[0]
        return Fit(
            model,
            fit_percent(self._y, modelled),
            np.interp(self._record.time, self._time, modelled),
            self._guide.rest_input,
            float(weights[structure.terms]),
            self._guide.running,
            {"gain": float(width)},
        )


def _mean_over_period(u: Signal, time: Floats, period: float) -> Floats:
    """The input's mean from each time to the next, so that a move between samples is not lost."""
    edges = np.append(time, time[-1] + period)
    knots = np.concatenate(
        [[min(edges[0], u.time[0]) - period], u.time, [max(edges[-1], u.time[-1]) + period]]
    )
    area = np.append(0.0, np.cumsum(np.diff(knots) * np.append(0.0, u.values - u.values[0])))
    return np.asarray(u.values[0] + np.diff(np.interp(edges, knots, area)) / period)


def _later(values: Floats, samples: int) -> Floats:
    return np.concatenate([np.zeros(samples), values])[: len(values)]


def _stable(tail: Floats) -> Floats:
    """The polynomial 1, *tail, with any pole outside the unit circle drawn back inside."""
    a = np.append(1.0, tail)
    poles = np.roots(a)
    if np.abs(poles).max() <= _LARGEST_POLE:
        return a
    return np.asarray(np.real(np.poly(poles * _LARGEST_POLE / np.maximum(np.abs(poles), _LARGEST_POLE))))
