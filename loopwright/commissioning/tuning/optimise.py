"""The settings with the least integrated error after a load step, under a bound on peak sensitivity."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from loopwright.commissioning.trends.cells import Floats
from loopwright.commissioning.tuning.analysis import integral_time, peak_sensitivity, settling_horizon
from loopwright.commissioning.tuning.loop import Spectrum, pid_response
from loopwright.commissioning.tuning.process import Process
from loopwright.commissioning.tuning.settings import Settings

_TERMS = 4096
_BANDS = 40
# How far, as a natural logarithm, one round of the search may move a setting.
_REACH = 1.5
_ROUNDS = 6


class _Search:
    """Judges settings near `centre`, which are given by the logarithms of their ratios to it."""

    def __init__(self, process: Process, spectrum: Spectrum, centre: Settings, ms: float) -> None:
        self._spectrum, self._centre, self._ms = spectrum, centre, ms
        horizon = 1.5 * settling_horizon(process, centre, spectrum)
        # The load response is an inverse Laplace transform, by FFT along a line just right of the axis.
        self._s = s = (4 + 2j * math.pi * np.arange(_TERMS)) / horizon
        self._growth = np.exp(4 * np.arange(2 * _TERMS - 2) / (2 * _TERMS - 2))
        self._process = np.polyval(process.num, s) / np.polyval(process.den, s) * np.exp(-s * process.delay)
        scan = spectrum.scan
        self._hold = -np.expm1(-s * scan) / (s * scan) * (s.imag * scan < math.pi) if scan else 1.0
        self._scale = self._load_error(centre)
        self.best, self.improvement = centre, 1.0

    def run(self) -> None:
        size = 3 if self._centre.td else 2
        minimize(
            self._cost,
            np.zeros(size),
            method="SLSQP",
            bounds=[(-_REACH, _REACH)] * size,
            constraints={"type": "ineq", "fun": self._clearance},
            options={"maxiter": 40, "ftol": 1e-7, "eps": 1e-5},
        )

    def _settings(self, point: Floats) -> Settings:
        kp, ti, td = np.exp([*point, 0.0][:3]).tolist()
        centre = self._centre
        return replace(centre, kp=centre.kp * kp, ti=centre.ti * ti, td=centre.td * td)

    def _load_error(self, settings: Settings) -> float:
        loop = self._process * self._hold * pid_response(settings, self._s, self._spectrum.scan)
        response = np.fft.irfft(self._process / (1 + loop) / self._s) * self._growth
        # What has not died away within the horizon still counts: the signed integral is always ti / kp.
        return float(np.abs(response).sum() + abs(settings.ti / settings.kp - response.sum()))

    def _cost(self, point: Floats) -> float:
        settings = self._settings(point)
        loop = self._spectrum.loop(settings)
        if not self._spectrum.is_stable(loop):
            return 10.0
        ratio = self._load_error(settings) / self._scale
        if ratio < self.improvement and peak_sensitivity(loop) <= self._ms:
            self.best, self.improvement = settings, ratio
        return math.log(ratio)

    def _clearance(self, point: Floats) -> Floats:
        """By how much the Nyquist curve clears the Ms circle in each band of frequencies."""
        distance = np.abs(1 + self._spectrum.loop(self._settings(point)))
        starts = np.linspace(0, len(distance), _BANDS, endpoint=False).astype(int)
        return np.asarray(np.minimum(np.minimum.reduceat(distance, starts), 2.0) - (1 + 1e-5) / self._ms)


def optimise(process: Process, scan: float, ms: float, starts: list[Settings]) -> Settings | None:
    """The best settings found from the first start that keeps within `ms`; None if none does.

    A start with a derivative gives a PID, and one without gives a PI.
    """
    process = process.rising()
    ends = (starts[0], starts[-1])
    times = [time for end in ends for time in (10 * end.ti, end.td / 10, 10 * integral_time(process, end))]
    spectrum = Spectrum.of(process, scan, *times)
    loops = ((start, spectrum.loop(start)) for start in starts)
    best = next((s for s, loop in loops if spectrum.is_stable(loop) and peak_sensitivity(loop) <= ms), None)
    if best is None:
        return None
    for _ in range(_ROUNDS):
        search = _Search(process, spectrum, best, ms)
        search.run()
        best = search.best
        if search.improvement > 0.999:
            break
    return best
