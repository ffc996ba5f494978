"""The `scenarios` section of a station file."""

from dataclasses import dataclass

from loopwright.config.document import Item
from loopwright.schema import key


@dataclass
class Scenario:
    """A simulated test."""

    duration: float = key("How long it runs", unit="s", above=0.0)
    events: list[Item] = key("What happens, and when", factory=list)
    expect: list[Item] = key("What must hold", factory=list)
