"""Loopwright: a soft-PLC for process control.

The names here are the Python API. They load on first use, so that `loopwright --help` stays instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from loopwright.engine import Quality
    from loopwright.errors import InputError, StationError
    from loopwright.runtime.commands import Refused
    from loopwright.runtime.recording import Recording
    from loopwright.runtime.station import Station, load

__all__ = ["InputError", "Quality", "Recording", "Refused", "Station", "StationError", "load"]
_MODULES = ("errors", "engine", "runtime.commands", "runtime.recording", "runtime.station")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in _MODULES:
            if value := getattr(importlib.import_module(f"loopwright.{module}"), name, None):
                return value
    raise AttributeError(f"module 'loopwright' has no attribute '{name}'")
