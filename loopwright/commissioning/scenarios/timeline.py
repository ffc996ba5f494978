"""A scenario as commands in order of time, played on a station in virtual time."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from loopwright.config.description import Description, describe
from loopwright.config.document import Item
from loopwright.config.scenarios import Event, Scenario, first_scan, last_scan
from loopwright.errors import InputError, suggest
from loopwright.quantities import format_duration
from loopwright.runtime.commands import Fail, Fault, Force, Ramp, Refused, Release, TagCommand, Write
from loopwright.runtime.recording import Recording
from loopwright.runtime.station import Station

Source: TypeAlias = str | Path | Mapping[str, Any] | Description


def described(station: Source, values: Mapping[str, Any] | None = None) -> Description:
    """The description of a path, an example or a mapping, with other starting values."""
    description = station if isinstance(station, Description) else describe(station)
    return description.with_values(values) if values else description


def choose(description: Description, names: Iterable[str] = ()) -> dict[str, Scenario]:
    """The scenarios of those names, or all."""
    known, names = description.file.scenarios, list(names)
    for name in names:
        if name not in known:
            raise InputError(f"{description.name} has no scenario '{name}'{suggest(name, known)}")
    return {name: known[name] for name in names or known}


def at_start(description: Description, scenario: Scenario) -> Description:
    """The station as the scenario starts it. What the user has set wins over the scenario."""
    return description.with_values(scenario.set | description.overrides) if scenario.set else description


def located(place: str, *parts: str) -> str:
    return ": ".join(filter(None, (place, *parts)))


class Step(NamedTuple):
    """One command of a scenario."""

    time: float
    command: TagCommand
    place: str

    @property
    def tags(self) -> list[str]:
        return list(self.command.values) if isinstance(self.command, Write) else [self.command.tag]

    def __str__(self) -> str:
        command = self.command
        if isinstance(command, Write):
            return "set " + ", ".join(f"{tag} to {value}" for tag, value in command.values.items())
        if isinstance(command, Ramp):
            return f"ramp {command.tag} to {command.to} over {format_duration(command.duration)}"
        if isinstance(command, Release):
            return f"recover {command.tag}"
        lasting = f" for {format_duration(command.duration)}" if math.isfinite(command.duration) else ""
        if isinstance(command, Force):
            return f"force {command.tag} to {command.value}{lasting}"
        amount = f" {command.amount:g}" if command.amount else ""
        return f"fail {command.tag} ({command.fault.name.lower()}{amount}){lasting}"

    def refusal(self, refused: Refused) -> InputError:
        return InputError(located(self.place, f"the event at {format_duration(self.time)}", str(refused)))


def _text(item: Item) -> Any:
    return "" if item.value is None else item.value


def _commands(event: Event) -> Iterator[TagCommand]:
    lasting, fault = event.lasting or math.inf, Fault[(event.fault or "bad").upper()]
    yield from map(Release, event.recover)
    if event.set:
        yield Write({tag: _text(item) for tag, item in event.set.items()})
    yield from (Ramp(tag, _text(item), event.over or 0.0) for tag, item in event.ramp.items())
    yield from (Force(tag, _text(item), lasting) for tag, item in event.force.items())
    yield from (Fail(tag, fault, event.amount or 0.0, lasting) for tag in event.fail)


def steps(scenario: Scenario) -> list[Step]:
    """The scenario's commands by time, and in the file's order where times are equal."""
    events = sorted(scenario.events, key=lambda event: event.at)
    return [Step(event.at, command, event.place) for event in events for command in _commands(event)]


def play(
    station: Station, scenario: Scenario, tags: Sequence[str], every: float | None = None
) -> Iterator[Recording]:
    """Run from time 0 up to and including the scenario's duration, and give the recording in pieces."""
    done, last = 0, last_scan(scenario.duration, station.scan)
    for step in steps(scenario):
        due = first_scan(step.time, station.scan)
        if due > last:
            break
        if due > done:
            yield from station.stream(due - done, tags, every)
            done = due
        try:
            station.command(step.command)
        except Refused as refused:
            raise step.refusal(refused) from None
    yield from station.stream(last + 1 - done, tags, every)
