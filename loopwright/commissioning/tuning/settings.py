"""PID settings, in our form and in other vendors'."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Settings:
    """The `pid` block's standard form: kp (1 + 1 / (ti s) + td s / (1 + td s / n)). Times are in s."""

    kp: float
    ti: float
    td: float = 0.0
    n: float = 10.0
    beta: float = 1.0

    @classmethod
    def from_series(cls, kc: float, ti: float, td: float = 0.0) -> "Settings":
        """From the series (interacting) form kc (1 + 1 / (ti s)) (1 + td s)."""
        return cls(kc * (ti + td) / ti, ti + td, ti * td / (ti + td))

    def series(self) -> dict[str, float] | None:
        """The series form, which exists only where ti is at least 4 td."""
        discriminant = 1 - 4 * self.td / self.ti
        if discriminant < -1e-9:
            return None
        share = (1 + math.sqrt(max(discriminant, 0.0))) / 2
        return {"kc": self.kp * share, "ti": self.ti * share, "td": self.td / share}

    def parallel(self) -> dict[str, float]:
        """The parallel (independent) form kp + ki / s + kd s."""
        return {"kp": self.kp, "ki": self.kp / self.ti, "kd": self.kp * self.td}

    def proportional_band(self, pv_span: float, out_span: float) -> dict[str, float]:
        """The standard form as a band in % of the PV's span, repeats a minute and minutes of rate."""
        band = 100 * out_span / (self.kp * pv_span)
        return {"band": band, "repeats_per_minute": 60 / self.ti, "rate_minutes": self.td / 60}

    def as_keys(self, action: str) -> str:
        """The keys of a `pid` block."""
        kp, ti, td = (
            np.format_float_positional(v, 4, fractional=False, trim="-") for v in (self.kp, self.ti, self.td)
        )
        derivative = f"td: {td} s, n: {self.n:g}, " if self.td else ""
        return f"kp: {kp}, ti: {ti} s, {derivative}action: {action}"
