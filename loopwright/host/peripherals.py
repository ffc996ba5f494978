"""Chooses what joins a station to the world outside."""

from loopwright.config.description import RunKind
from loopwright.runtime.peripheral import Peripheral


def make_peripheral(kind: RunKind) -> Peripheral | None:
    """The devices of a field run, the servers of a plant-only run, or nothing for a simulation."""
    if kind is RunKind.FIELD:
        from loopwright.host.field_io import FieldIo

        return FieldIo()
    if kind is RunKind.PLANT_ONLY:
        from loopwright.host.stand_in import StandIn

        return StandIn()
    return None
