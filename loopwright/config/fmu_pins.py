"""Gives an `fmu` block the pins that its file declares."""

from dataclasses import replace
from pathlib import Path

from loopwright.config.convert import INVALID, Converter
from loopwright.config.document import Item, from_python
from loopwright.errors import InputError
from loopwright.plant.fmi import read_variables
from loopwright.plant.fmu import Fmu, pin_name
from loopwright.schema import Rule

_TAKEN = {*Fmu.fields, "type", "description", "every", "back_from", "alarms"}


def _pins(variables: list[str], place: str) -> Item:
    pins: dict[str, dict[str, str]] = {}
    for variable in variables:
        pin = pin_name(variable)[-60:]
        while pin in _TAKEN or pin in pins:
            pin += "_"
        pins[pin] = {"variable": variable}
    return from_python(pins, place)


def with_fmu_pins(converter: Converter, name: str, item: Item) -> Item | None:
    """The block with `inputs` and `outputs` as mappings, or None if its FMU cannot be read."""
    keys = dict(converter.mapping(item, name))
    if "file" not in keys:
        converter.complain(item, name, "'file' is missing: the .fmu file")
        return None
    if (path := converter.value(keys["file"], Path, Rule(), f"{name}: file")) is INVALID:
        return None
    try:
        variables = [variable for variable in read_variables(path).values() if variable.kind != "String"]
    except InputError as error:
        converter.complain(keys["file"], f"{name}: file", str(error))
        return None
    for key, causality in (("inputs", "input"), ("outputs", "output")):
        if key not in keys:
            keys[key] = _pins([v.name for v in variables if v.causality == causality], item.place)
        elif isinstance(keys[key].value, list | str):
            listed = converter.value(keys[key], list[str], Rule(), f"{name}: {key}")
            keys[key] = _pins([] if listed is INVALID else listed, keys[key].place)
    return replace(item, value=keys)
