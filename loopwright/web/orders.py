"""Commands from their JSON form."""

import math
from collections.abc import Callable
from typing import Any

from loopwright.config.convert import parse_scalar
from loopwright.errors import InputError, suggest
from loopwright.quantities import parse_duration, parse_number
from loopwright.runtime.commands import Command, Fail, Fault, Force, Pace, Ramp, Release, Reload, Write
from loopwright.web.tags import Json

_REQUIRED: Any = object()


class Body:
    """A request's JSON object, read key by key."""

    def __init__(self, content: Json) -> None:
        self._content = content
        self._known: list[str] = []

    def take(self, name: str, kinds: Any, what: str, default: Any = _REQUIRED) -> Any:
        self._known.append(name)
        if name not in self._content and default is not _REQUIRED:
            return default
        if not isinstance(value := self._content.get(name), kinds):
            raise InputError(f"'{name}' must be {what}")
        return value

    def text(self, name: str, default: Any = _REQUIRED) -> str:
        return str(self.take(name, str, "text", default))

    def value(self, name: str) -> Any:
        return self.take(name, str | int | float, "a number, true, false or text")

    def number(
        self, name: str, default: Any = _REQUIRED, parse: Callable[[str], float] = parse_number
    ) -> Any:
        value = self.take(name, str | int | float, "a number", default)
        try:
            return parse(str(value)) if name in self._content else value
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def duration(self, default: Any = math.inf) -> float:
        return float(self.number("duration", default, parse_duration))

    def finish(self) -> None:
        """A misspelt `duration` must not make a force last for ever."""
        for name in self._content.keys() - self._known:
            raise InputError(f"unknown key '{name[:100]}'{suggest(name, self._known)}")


def _pace(body: Body) -> Pace:
    speed, scans = body.number("speed", None), body.number("scans", 0)
    if scans % 1 or scans < 0 or (speed or 0) < 0 or (speed is None and not scans):
        raise InputError("give a `speed` of zero or more, or a whole number of `scans`")
    return Pace(speed, int(scans))


def _fail(body: Body) -> Fail:
    fault = parse_scalar(body.text("fault", "bad"), Fault)
    return Fail(body.text("tag"), fault, body.number("amount", 0.0), body.duration())


ORDERS: dict[str, Callable[[Body], Command]] = {
    "write": lambda body: Write(body.take("values", dict, "an object of tags and their values")),
    "ramp": lambda body: Ramp(body.text("tag"), body.value("to"), body.duration(_REQUIRED)),
    "force": lambda body: Force(body.text("tag"), body.value("value"), body.duration()),
    "fail": _fail,
    "release": lambda body: Release(body.text("tag")),
    "pace": _pace,
    "reload": lambda body: Reload(),
}


def command_from(name: str, content: Json) -> Command:
    body = Body(content)
    command = ORDERS[name](body)
    body.finish()
    return command
