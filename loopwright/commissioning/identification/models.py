"""The models that identification gives, and how a station file writes them."""

import math
from dataclasses import dataclass

import numpy as np


def _number(value: float, digits: int) -> str:
    # Written without an exponent, which YAML 1.1 readers can take for text.
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def _list(values: tuple[float, ...], digits: int) -> str:
    return f"[{', '.join(_number(value, digits) for value in values)}]"


@dataclass(frozen=True)
class Model:
    """gain e^(-delay s) / ((tau s + 1)(tau2 s + 1)), divided by s if `integrating`. Times are in seconds.

    A process that overshoots has `damping` below 1 and the denominator tau^2 s^2 + 2 damping tau s + 1.
    """

    gain: float
    tau: float = 0.0
    delay: float = 0.0
    tau2: float = 0.0
    damping: float | None = None
    integrating: bool = False

    @property
    def kind(self) -> str:
        if self.integrating:
            return "integrating-lag" if self.tau else "integrating"
        return "sopdt" if self.tau2 or self.damping is not None else "fopdt"

    @property
    def den(self) -> tuple[float, ...]:
        """The denominator, in falling powers of s."""
        if self.damping is None:
            lags = [self.tau * self.tau2, self.tau + self.tau2, 1.0]
        else:
            lags = [self.tau**2, 2 * self.damping * self.tau, 1.0]
        return (*map(float, np.trim_zeros(np.array(lags), "f")), *[0.0] * self.integrating)

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters that this kind of model has."""
        second = {"tau2": self.tau2} if self.damping is None else {"damping": self.damping}
        lags = {} if self.kind == "integrating" else {"tau": self.tau}
        return {"gain": self.gain, **lags, **(second if self.kind == "sopdt" else {}), "delay": self.delay}

    def as_plant(self, rest_input: float, rest_output: float) -> str:
        """A station file's entry for this model, given a pair of values at which the process rests."""
        delay = f"delay: {_number(self.delay, 5)} s"
        if self.integrating:
            rest = f"initial: {_number(rest_output, 7)}, balance: {_number(rest_input, 7)}"
        else:
            rest = f"initial: {_number(rest_output - self.gain * rest_input, 7)}"
        if self.kind == "fopdt":
            shape = f"fopdt, gain: {_number(self.gain, 6)}, tau: {_number(self.tau, 5)} s"
        else:
            shape = f"transfer_function, num: {_list((self.gain,), 6)}, den: {_list(self.den, 6)}"
        return f"{{type: {shape}, {delay}, {rest}}}"


@dataclass(frozen=True)
class Arx:
    """A(z) y = B(z) u, sampled every `period` s. Both hold the coefficients of z^0, z^-1 and so on."""

    a: tuple[float, ...]
    b: tuple[float, ...]
    period: float
    kind = "arx"

    @property
    def gain(self) -> float:
        return sum(self.b) / sum(self.a)

    @property
    def tau(self) -> float:
        """The time constant of the slowest pole."""
        return -self.period / math.log(max(np.abs(np.roots(self.a)).max(), 1e-12))

    @property
    def delay(self) -> float:
        """The dead time beyond the one sample that holding the input always takes."""
        return (int(np.flatnonzero(self.b)[0]) - 1) * self.period

    @property
    def parameters(self) -> dict[str, float]:
        return {"gain": self.gain, "tau": self.tau, "delay": self.delay}

    def as_settings(self) -> str:
        """The keys that a `gpc` block and a discrete plant share."""
        return f"every: {_number(self.period, 9)} s, a: {_list(self.a, 10)}, b: {_list(self.b, 10)}"

    def as_plant(self, rest_input: float, rest_output: float) -> str:
        initial = _number(rest_output - self.gain * rest_input, 7)
        return f"{{type: discrete_transfer_function, {self.as_settings()}, initial: {initial}}}"
