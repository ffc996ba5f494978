"""The heat balance of the first bed's catalyst, after Bendjaouahdou and Bendjaouahdou."""

import math

import numpy as np

from loopwright.engine import Derived, Part, SettingError, State, Struct, Vector
from loopwright.plant.converter.calderbank import Calderbank
from loopwright.plant.units import ZERO_CELSIUS

DEPTH = 0.48  # m
_FLUX = 0.35304  # mol/(m2 s) for each m3/s at 440 degC and 1.2 atm, through a bed 8.6 m across
_DENSITY = 620.0  # kg of catalyst in a m3 of bed
_SOLID_HEAT = 2100.0  # J/(kg K)
_GAS_HEAT = 33.0  # J/(mol K); assumed, as the paper gives none
_REACTION_HEAT = 88_900.0  # J/mol
_CONDUCTIVITY = 0.46  # W/(m K)
_FILM = 151.0  # W/(m2 K), between gas and pellets
_SURFACE = 568.0  # m2 of pellets in a m3 of bed
_VOIDAGE = 0.5
_STEEPEST = 0.005  # 1/K: a bound on how fast equilibrium conversion falls with temperature
_LIT = 600.0  # degC: searching from here finds the burning steady state where a cold one exists too


class Catalyst(Struct):
    """Equal slices of catalyst. Only they store heat: the gas passes in a fraction of a second."""

    temperatures: Vector = State("degC")
    conversions: Vector = State("Of the gas behind each slice")
    heating: Vector = Derived("Net heat into each slice, W/m2")
    kinetics: Calderbank = Part()
    thickness: float = Derived()
    inlet_temperature: float = Derived()
    gas_capacity: float = Derived("W/(m2 K)")
    full_heat: float = Derived("Of converting all the SO2, W/m2")
    approach: float = Derived("How much of the way to the catalyst's temperature the gas goes in a slice")

    def size_for(self, slices: int, temperature: float) -> None:
        self.thickness = DEPTH / slices
        self.temperatures = np.full(slices, temperature)
        self.conversions, self.heating = np.zeros((2, slices))

    def feed(self, flow: float, temperature: float, so2: float, o2: float, pressure: float) -> None:
        """`so2` and `o2` are mole fractions. A trace of each, and of flow, keeps the equations regular."""
        flux, so2 = _FLUX * max(flow, 1e-9), max(so2, 1e-12)
        self.kinetics.so2, self.kinetics.o2 = so2 * pressure, max(o2, 1e-12) * pressure
        self.kinetics.contact = 1000.0 * _DENSITY * self.thickness / (flux * so2)
        self.inlet_temperature = temperature
        self.gas_capacity, self.full_heat = flux * _GAS_HEAT, flux * so2 * _REACTION_HEAT
        self.approach = -math.expm1(-_FILM * _SURFACE * self.thickness / self.gas_capacity)

    def capacity(self) -> float:
        """Of a slice, J/(m2 K)."""
        return _DENSITY * _SOLID_HEAT * self.thickness

    def face_conductance(self) -> float:
        """From the first slice's middle to the feed. The gas does not receive this heat: it is lost."""
        return 1.0 / (1.0 / ((1.0 - _VOIDAGE) * _FILM) + 0.5 * self.thickness / _CONDUCTIVITY)

    def balance(self) -> None:
        """March the gas through the bed, filling in `conversions` and `heating`."""
        solid, gas, conversion = self.temperatures, self.inlet_temperature, 0.0
        conducted_in = self.face_conductance() * (gas - solid[0])
        for index in range(len(solid)):
            self.kinetics.heat_to(solid[index] + ZERO_CELSIUS)
            gained = self.kinetics.leaving(conversion) - conversion
            warming = self.approach * (solid[index] - gas)
            behind = solid[min(index + 1, len(solid) - 1)]
            conducted_out = _CONDUCTIVITY / self.thickness * (solid[index] - behind)
            self.heating[index] = (
                self.full_heat * gained - self.gas_capacity * warming + conducted_in - conducted_out
            )
            gas, conversion, conducted_in = gas + warming, conversion + gained, conducted_out
            self.conversions[index] = conversion

    def run_for(self, duration: float) -> None:
        """Explicit Euler, in steps of at most a second and well within its limit of stability."""
        stiffness = 4.0 * _CONDUCTIVITY / self.thickness + self.gas_capacity + _STEEPEST * self.full_heat
        steps = math.ceil(duration / min(1.0, self.capacity() / stiffness))
        rise = duration / steps / self.capacity()
        for _ in range(steps):
            self.balance()
            for index in range(len(self.temperatures)):
                self.temperatures[index] += rise * self.heating[index]

    def temperature_at(self, depth: float) -> float:
        solid = self.temperatures
        place = min(max(depth / self.thickness - 0.5, 0.0), len(solid) - 1.0)
        index = min(int(place), len(solid) - 2)
        return float(solid[index] + (place - index) * (solid[index + 1] - solid[index]))


def _rate_slopes(bed: Catalyst) -> tuple[Vector, Vector]:
    """Of the conversion that each slice adds: by its temperature, and by its conversion."""
    kinetics, nudge, slopes = bed.kinetics, 1e-4, []
    for celsius, conversion in zip(bed.temperatures.tolist(), bed.conversions.tolist(), strict=True):
        kinetics.heat_to(celsius + ZERO_CELSIUS + nudge)
        warmer, _ = kinetics.gained(conversion)
        kinetics.heat_to(celsius + ZERO_CELSIUS)
        gained, by_conversion = kinetics.gained(conversion)
        slopes.append(((warmer - gained) / nudge, by_conversion))
    return np.array(slopes)[:, 0], np.array(slopes)[:, 1]


def _implicit_change(bed: Catalyst, step: float) -> Vector:
    """The change of the temperatures in a linearised backward-Euler step, after `balance`."""
    from scipy.linalg import solve_banded

    solid, gas, conversion, kinds = 0, 1, 2, 3  # each slice's unknowns and equations
    bands = np.zeros((2 * kinds + 1, kinds * len(bed.heating)))

    def couple(equation: int, unknown: int, slope: float | Vector, neighbour: int = 0) -> None:
        bands[kinds + equation - unknown - kinds * neighbour, unknown::kinds] += slope

    conductance = _CONDUCTIVITY / bed.thickness
    conducted = np.full(len(bed.heating), 2.0 * conductance)
    conducted[[0, -1]] = conductance + bed.face_conductance(), conductance
    couple(solid, solid, bed.capacity() / step + conducted)
    for neighbour, sign in ((0, 1.0), (-1, -1.0)):
        couple(solid, gas, sign * bed.gas_capacity, neighbour)
        couple(solid, conversion, -sign * bed.full_heat, neighbour)
    for neighbour in (-1, 1):
        couple(solid, solid, -conductance, neighbour)
    couple(gas, gas, 1.0)
    couple(gas, gas, bed.approach - 1.0, neighbour=-1)
    couple(gas, solid, -bed.approach)
    by_temperature, by_conversion = _rate_slopes(bed)
    couple(conversion, conversion, 1.0 - by_conversion)
    couple(conversion, conversion, -1.0, neighbour=-1)
    couple(conversion, solid, -by_temperature)
    heating = np.kron(bed.heating, np.eye(kinds)[solid])
    return np.asarray(solve_banded((kinds, kinds), bands, heating)[solid::kinds], float)


def settle(bed: Catalyst) -> None:
    """For `prepare`: find the steady state, by implicit steps in time that lengthen as the bed calms down."""
    bed.temperatures[:] = _LIT
    step, largest_change = 100.0, 15.0  # s, K
    for _ in range(3000):
        bed.balance()
        change = _implicit_change(bed, step)
        size = np.abs(change).max()
        if size < 1e-7 and step > 1e6:
            return
        if size < 2.0 * largest_change:
            bed.temperatures += change
        step = min(step * min(4.0, largest_change / max(size, 1e-9)), 1e12)
    raise SettingError("", "no steady state was found for this feed; give an `initial_temperature`")
