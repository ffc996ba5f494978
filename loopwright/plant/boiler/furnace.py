"""The furnace: three well-mixed sections of gas that radiate to the riser tubes."""

from typing import Final

from loopwright.engine import Derived, Param, Part, Struct
from loopwright.plant.boiler.burner import Burner
from loopwright.plant.boiler.gas import Cubic, enthalpy, heat_capacity
from loopwright.plant.stepping import Variable

_STEFAN_BOLTZMANN: Final = 5.67e-8  # W/(m2 K4)
# For each section:
_GAS_MASS: Final = 12.0  # kg
_WALL_CAPACITY: Final = 14_000.0 / 3.0 * 550.0  # J/K, a third of the risers' steel
_WALL_TO_WATER: Final = 4.0e5  # W/K


class Section(Struct):
    """One section. Temperatures are in K, and enthalpies per mole of sulfur."""

    share: float = Derived("Of the furnace's radiating area")
    gas: Variable = Part()
    wall: Variable = Part()

    def duty(self, water: float) -> float:
        return _WALL_TO_WATER * (self.wall.value - water)

    def balance(self, burner: Burner, flue: Cubic, entering: float, area: float, water: float) -> float:
        """Set the rates, and return the enthalpy of the gas that leaves."""
        leaving = enthalpy(flue, self.gas.value)
        radiated = self.share * area * _STEFAN_BOLTZMANN * (self.gas.value**4 - self.wall.value**4)
        capacity = _GAS_MASS * heat_capacity(flue, self.gas.value) / burner.gas_mass
        self.gas.rate = (burner.sulfur * (entering - leaving) - radiated) / capacity
        self.wall.rate = (radiated - self.duty(water)) / _WALL_CAPACITY
        return leaving

    def move(self, stage: int, step: float) -> None:
        self.gas.move(stage, step)
        self.wall.move(stage, step)

    def settle(self, burner: Burner, entering: float, area: float, water: float) -> float:
        """For `prepare`: come to rest, and return the enthalpy of the gas that leaves."""
        from scipy.optimize import brentq

        flue = burner.flue_gas()

        def surplus(duty: float) -> float:
            self.wall.value = water + duty / _WALL_TO_WATER
            self.gas.value = (self.wall.value**4 + duty / (self.share * area * _STEFAN_BOLTZMANN)) ** 0.25
            return burner.sulfur * (entering - enthalpy(flue, self.gas.value)) - duty

        most = surplus(0.0)
        if most > 1.0:
            surplus(brentq(surplus, 0.0, most))
        return enthalpy(flue, self.gas.value)


class Furnace(Struct):
    """The sections in the order that the gas passes them. `water` is the boiling temperature, in K."""

    area: float = Param(
        "Radiating area times emissivity; lower it for fouling",
        unit="m2",
        default=158.9,
        minimum=50.0,
        maximum=250.0,
    )
    front: Section = Part(defaults={"share": 0.30})
    middle: Section = Part(defaults={"share": 0.35})
    rear: Section = Part(defaults={"share": 0.35})

    def duty(self, water: float) -> float:
        """Heat to the water, in W."""
        return self.front.duty(water) + self.middle.duty(water) + self.rear.duty(water)

    def balance(self, burner: Burner, water: float) -> None:
        flue = burner.flue_gas()
        carried = self.front.balance(burner, flue, burner.flame_enthalpy, self.area, water)
        carried = self.middle.balance(burner, flue, carried, self.area, water)
        self.rear.balance(burner, flue, carried, self.area, water)

    def move(self, stage: int, step: float) -> None:
        self.front.move(stage, step)
        self.middle.move(stage, step)
        self.rear.move(stage, step)

    def settle(self, burner: Burner, water: float) -> None:
        carried = burner.flame_enthalpy
        for section in (self.front, self.middle, self.rear):
            carried = section.settle(burner, carried, self.area, water)
