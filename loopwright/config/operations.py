"""The sections of a station file about restarts and what is stored."""

from dataclasses import dataclass

from loopwright.schema import key


@dataclass
class Restart:
    """How retained state is used at a start."""

    max_age: float = key(
        "Older state restores only settings and latches", default=600.0, unit="s", minimum=0.0
    )
    resume: bool = key("Keep a loop's mode even if its output has moved since the stop", default=False)
    tolerance: float = key(
        "How far an output may have moved, of its range", default=2.0, unit="%", minimum=0.0
    )


@dataclass
class JournalLimits:
    """The journal that `replay` reads."""

    max_size: float = key("The oldest parts are dropped beyond this", default=200.0, unit="MB", minimum=1.0)


@dataclass
class HistoryLimits:
    """The history of tags, alarms and operator actions."""

    tags: list[str] | None = key(
        "Tags to keep, with * and ? as wildcards; by default the main signals", default=None
    )
    every: float = key("How often tags are looked at", default=1.0, unit="s", minimum=0.05)
    deadband: float = key(
        "The least change that is stored, of a tag's range", default=0.05, unit="%", minimum=0.0
    )
    max_age: float = key("Older entries are dropped", default=30 * 86400.0, unit="s", above=0.0)
    max_size: float = key(
        "The oldest entries are dropped beyond this", default=1000.0, unit="MB", minimum=0.1
    )
