"""What the linker is asked to build."""

from dataclasses import dataclass, field
from typing import Any

from loopwright.engine.block import Block
from loopwright.engine.layout import Items


@dataclass(eq=False)
class BlockSpec:
    """One block of a station: its type, and a checked value or a wire for each pin that is given."""

    name: str
    block: type[Block]
    values: dict[str, Any] = field(default_factory=dict)
    wires: dict[str, str] = field(default_factory=dict)  # pin -> the tag that feeds it
    items: Items = ()
    every: int = 1  # its period, in scans
    section: str = "blocks"  # "plant" and "outputs" matter to the linker
    description: str = ""
    back_from: str = ""  # where its output fans out, the block on the back path
    external: tuple[str, ...] = ()  # pins that a device feeds
    broken: bool = False  # already reported as wrong, so checked for its wires alone
    place: str = ""
    places: dict[str, str] = field(default_factory=dict)

    def problem(self, pin: str, message: str) -> str:
        """A message in the form `file:line: block: pin: message`."""
        parts = (self.places.get(pin, self.place), self.name, pin, message)
        return ": ".join(part for part in parts if part)
