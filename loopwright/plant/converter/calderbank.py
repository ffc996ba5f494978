"""Calderbank's rate of SO2 + 1/2 O2 = SO3 over vanadium catalyst, for gas that crosses a slice of a bed."""

import math

from loopwright.engine import Derived, Struct

_GAS_CONSTANT = 8.31  # J/(mol K), rounded as it is in the rate constants' source
_MOST_ITERATIONS = 60  # enough for bisection alone


class Calderbank(Struct):
    """r = k1 sqrt(pSO2) pO2 - k2 pSO3 sqrt(pO2 / pSO2), in kmol/(kg s) with pressures in atm."""

    so2: float = Derived("Partial pressure in the feed, atm")
    o2: float = Derived()
    contact: float = Derived("Conversion across a slice for each unit of rate")
    forward: float = Derived("k1")
    reverse: float = Derived("k2")

    def heat_to(self, kelvin: float) -> None:
        self.forward = math.exp(12.07 - 130_000.0 / (_GAS_CONSTANT * kelvin))
        self.reverse = math.exp(22.75 - 224_000.0 / (_GAS_CONSTANT * kelvin))

    def gained(self, conversion: float) -> tuple[float, float]:
        """The conversion that a slice adds at this conversion's rate, and its slope by the conversion."""
        so3 = self.so2 * conversion
        so2, o2 = self.so2 - so3, self.o2 - 0.5 * so3
        forward, per_so3 = self.forward * math.sqrt(so2) * o2, self.reverse * math.sqrt(o2 / so2)
        slope = -0.5 * forward * (1.0 / so2 + 1.0 / o2) - per_so3 * (1.0 + so3 * (0.5 / so2 - 0.25 / o2))
        return self.contact * (forward - per_so3 * so3), self.contact * self.so2 * slope

    def leaving(self, entering: float) -> float:
        """The conversion behind a slice, by backward Euler: near equilibrium no explicit step is stable."""
        low, high = 0.0, min(1.0, 2.0 * self.o2 / self.so2) * (1.0 - 1e-12)  # some SO2 and O2 are left
        conversion = entering
        for _ in range(_MOST_ITERATIONS):
            gained, slope = self.gained(conversion)
            residual = conversion - entering - gained
            low, high = (low, conversion) if residual > 0.0 else (conversion, high)
            better = conversion - residual / (1.0 - slope)
            if not low <= better <= high:
                better = 0.5 * (low + high)
            if abs(better - conversion) < 1e-11:
                return better
            conversion = better
        return conversion
