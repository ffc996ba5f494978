"""Drives one block, called `b`, scan by scan."""

import numpy as np
import pytest

import loopwright
from loopwright import StationError

LOST = object()  # in place of an input's value: bad for this scan


def station_of(blocks, scan=1, interpret=True, **sections):
    return loopwright.load({"name": "bench", "scan": scan, "blocks": blocks, **sections}, interpret=interpret)


def bench(kind, scan=1, **keys):
    """A key that is a Python keyword ends in an underscore."""
    return station_of({"b": {"type": kind, **{key.rstrip("_"): value for key, value in keys.items()}}}, scan)


def drive(station, *outputs, **inputs):
    """Give the inputs one value a scan, and return a list for each output."""
    rows = []
    for values in zip(*inputs.values(), strict=True):
        for pin, value in zip(inputs, values, strict=True):
            tag = f"b.{pin.rstrip('_')}"
            station.fail(tag, duration=station.scan) if value is LOST else station.write(tag, value)
        station.step()
        rows.append([station[f"b.{output}"] for output in outputs])
    columns = np.array(rows, float).T.tolist()
    return columns[0] if len(outputs) == 1 else columns


def bits(diagram):
    """A timing diagram, with `_` for false, `#` for true and `?` for bad."""
    return [{"_": False, "#": True, "?": LOST}[mark] for mark in diagram]


def refusal(kind, **keys):
    with pytest.raises(StationError) as caught:
        bench(kind, **keys)
    return str(caught.value)
