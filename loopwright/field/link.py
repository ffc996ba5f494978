"""Keeps one device's points up to date, in a task of its own, whatever the device does."""

import asyncio
import contextlib
import logging
import math
import os
from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any

from loopwright.engine import BAD
from loopwright.field.driver import Channel, Device, DeviceError, Reading, Refusal
from loopwright.field.states import HeartbeatState, InputState, OutputState, PointState, Scanned
from loopwright.quantities import format_duration

log = logging.getLogger(__name__)
_LONGEST_POLL = 1.0  # s, however slow the scan
_HICCUP = 0.25  # s that this process may be held up without its values counting as stale
_CATCHING_UP = 0.1  # s
_RESPONSE_WINDOW = 5.0  # s
_REGROUP = 60.0  # s after which requests that were split are tried whole again


@dataclass
class Health:
    """The values of a `DeviceHealth` block."""

    online: bool = False
    bad_points: int = 0
    errors: int = 0
    response_time: float = 0.0


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return str(error) if isinstance(error, DeviceError | OSError) else f"{type(error).__name__}: {error}"


class Link:
    """`changed` is called with the link and the points that may have changed."""

    def __init__(
        self,
        device: Device,
        scan: float,
        shared: dict[Any, Any],
        changed: Callable[["Link", Iterable[PointState]], None],
    ) -> None:
        self.device, self.scan, self._changed = device, scan, changed
        self._settings = settings = device.settings
        self._driver = device.driver(device, shared)
        self.inputs = {c.name: InputState(c) for c in device.channels if not c.output}
        self.outputs = {c.name: OutputState(c) for c in device.channels if c.output}
        self._heartbeat = HeartbeatState(device.heartbeat) if device.heartbeat else None
        self.health = Health()
        self.tried = asyncio.Event()  # the first readings are in, or the first attempt has failed
        self._poll: float = settings.poll or min(2.0 * scan, _LONGEST_POLL)
        self._stale_after: float = settings.stale_after or 3.0 * (self._poll + settings.timeout) + 2.0
        self._longest_gap = 2.0 * scan + _HICCUP  # between scans, for their values to be written
        self._poll_at = self._scanned_at = self._trusted_from = self._regroup_at = -math.inf
        self._groups: list[list[Channel]] = []
        self._unreadable: set[str] = set()
        self._slowest, self._window_end = 0.0, -math.inf
        self._stopped = False  # no scan is running, so only safe values are written
        self._to_make_safe: set[str] = set()
        self._safe_due: set[str] = set()  # those of them that are not yet written
        self._safe_tried = asyncio.Event()
        self._wake = asyncio.Event()
        self._lost_because = ""
        self._troubled: set[str] = set()
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def points(self) -> list[PointState]:
        return [*self.inputs.values(), *self.outputs.values()]

    def continue_from(self, old: "Link") -> None:
        """Carry on with the points that an online change has left where they were."""
        for state in old.points:
            own: dict[str, Any] = self.outputs if state.channel.output else self.inputs
            before, new = state.channel, own.get(state.channel.name)
            if new and _signal(self.device, new.channel) == _signal(old.device, before):
                state.channel, own[before.name] = new.channel, state
                self.health = old.health

    def start(self) -> None:
        if self.device.all_channels:
            self._tasks = [asyncio.create_task(self._run()), asyncio.create_task(self._expire_readings())]
        else:
            log.warning("%s has no points, so it is not contacted", self.device.name)
            self.tried.set()

    async def close(self) -> None:
        # Again and again, since a library may swallow a cancellation.
        while running := [task for task in self._tasks if task.cancel()]:
            await asyncio.wait(running, timeout=self._settings.timeout)

    def scanned(self, seen: Iterable[Scanned], tick: float) -> None:
        """Take the outputs, in their order, after a scan."""
        now = monotonic()
        if now - self._scanned_at > self._longest_gap:
            # If this process was held up, these values may be as old as the gap, with newer ones behind.
            self._trusted_from = now + _CATCHING_UP
        if self._stopped:
            self._stopped = False
            self._safe_due.clear()
            self._safe_tried.set()
            self.let_go()
        moved = []
        for state, point in zip(self.outputs.values(), seen, strict=True):
            before = state.ignored
            state.scanned(point, tick, now, self._settings.refresh)
            if state.ignored != before:
                moved.append(state)
        if self._heartbeat and self.health.online:
            self._heartbeat.beat(now, self._settings.heartbeat_period)
        if self._settings.poll is None:
            # Halfway to the next scan: late enough to be fresh, and early enough to be there in time.
            self._poll_at = min(self._poll_at, now + 0.5 * min(now - self._scanned_at, self.scan))
        self._scanned_at = now
        self._wake.set()
        if moved:
            self._publish(moved)

    def let_go(self) -> None:
        """Write nothing more until the outputs have been read back and followed anew."""
        for state in self._writable():
            state.let_go()
        self._publish(self.outputs.values())

    def distrust(self) -> None:
        """After this process has been held up, take over anew and drop the readings that have grown old."""
        for state in self.inputs.values():
            if monotonic() - state.read_at >= self._stale_after:
                state.quality = BAD
        self.let_go()

    async def make_safe(self, only: Collection[str] | None = None) -> None:
        """Write the safe values, or `only` some. A device that is away gets them when it returns."""
        self._stopped = True
        if only is None:
            self.let_go()
        self._to_make_safe = {name for name in self._with_safe_values() if only is None or name in only}
        self._safe_due = set(self._to_make_safe)
        if not self._safe_due:
            return
        self._safe_tried.clear()
        self._wake.set()
        patience = self._driver.patience_to_connect + self._stale_after
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await self._safe_tried.wait()
        if self._safe_due:
            names = ", ".join(sorted(self._safe_due))
            log.error("%s: the safe value did not reach %s", self.device.name, names)

    def _with_safe_values(self) -> set[str]:
        """An address that has never been read may be a wrong one, so not even a safe value goes there."""
        return {n for n, state in self.outputs.items() if state.channel.safe is not None and state.ever_read}

    def _writable(self) -> list[OutputState]:
        return [*self.outputs.values(), *([self._heartbeat] if self._heartbeat else [])]

    def _publish(self, states: Iterable[PointState]) -> None:
        states = list(states)
        for state in states:
            name = state.channel.name
            if state.problem and name not in self._troubled:
                self._troubled.add(name)
                log.warning("%s: %s is bad: %s", self.device.name, name, state.problem)
            elif not state.problem and name in self._troubled:
                self._troubled.remove(name)
                log.info("%s: %s has recovered", self.device.name, name)
        self.health.bad_points = len(self._troubled) if self.health.online else len(self.device.channels)
        self._changed(self, [state for state in states if state is not self._heartbeat])

    async def _run(self) -> None:
        while True:
            urgent = bool(self._safe_due)
            try:
                async with asyncio.timeout(self._driver.patience_to_connect):
                    await self._driver.connect()
                await self._exchange()
            except Exception as error:
                self._lose(error)
            finally:
                with contextlib.suppress(Exception):
                    async with asyncio.timeout(self._settings.timeout):
                        await self._driver.close()
            if urgent:
                self._safe_tried.set()
            retry_at = monotonic() + self._settings.reconnect
            while monotonic() < retry_at and not (self._safe_due and not self._safe_tried.is_set()):
                await self._sleep_until(retry_at)

    def _lose(self, error: Exception) -> None:
        if (cause := _cause(error)) != self._lost_because:
            log.warning("%s is offline: %s", self.device.name, cause)
            log.debug("%s: the cause in full", self.device.name, exc_info=error)
        self._lost_because = cause
        self.health.online = False
        self.health.errors += 1
        for state in self.inputs.values():
            state.quality = BAD
        self._publish(self.inputs.values())
        self.let_go()
        self.tried.set()

    async def _sleep_until(self, moment: float) -> None:
        """Sleep, but no longer than until there is news."""
        timer = asyncio.get_running_loop().call_later(max(0.0, moment - monotonic()), self._wake.set)
        try:
            await self._wake.wait()
        finally:
            timer.cancel()
            self._wake.clear()

    async def _exchange(self) -> None:
        self._poll_at = self._regroup_at = -math.inf
        if self._stopped and self._lost_because:  # it may have restarted, and lost its safe values
            self._safe_due = set(self._to_make_safe)
        while True:
            await self._write_safe_values()
            await self._write_wanted()
            if monotonic() >= self._poll_at:
                self._poll_at = monotonic() + self._poll
                await self._read_all()
            await self._sleep_until(self._poll_at)

    async def _request(self, action: Callable[[], Awaitable[None]]) -> None:
        """Run one request in the device's turn. Each attempt works out afresh what it sends."""
        for left in range(self._settings.retries if self.health.online else 0, -1, -1):
            try:
                lost = bool(self._lost_because) and not self._safe_due
                async with self._driver.turn(lost), asyncio.timeout(self._driver.patience):
                    began = monotonic()
                    await action()
                    self._slowest = max(self._slowest, monotonic() - began)
                    return
            except (DeviceError, TimeoutError):
                if not left:
                    raise
                self.health.errors += 1

    async def _read_all(self) -> None:
        if monotonic() >= self._regroup_at:
            self._regroup_at = monotonic() + _REGROUP
            self._groups = self._driver.plan([state.channel for state in self.inputs.values()], False)
        self._groups = [part for group in self._groups for part in await self._read(group)]
        # With no input to read, the outputs show whether the device is there.
        unknown = [state.channel for state in self.outputs.values() if state.ignored or not self.inputs]
        for group in self._driver.plan(unknown if self.device.channels else self.device.all_channels, False):
            await self._read(group)
        if self._lost_because:
            log.info("%s is online", self.device.name)
        self.health.online, self._lost_because = True, ""
        if monotonic() >= self._window_end:
            self.health.response_time = float(f"{self._slowest:.2g}")
            self._slowest, self._window_end = 0.0, monotonic() + _RESPONSE_WINDOW
        self._publish(())
        self.tried.set()

    async def _read(self, group: list[Channel]) -> list[list[Channel]]:
        """Read a group, and return the parts in which to read it next time."""

        async def read() -> None:
            self._take(group, await self._driver.read(group))

        await self._write_safe_values()
        try:
            await self._request(read)
        except Refusal as refusal:
            self.health.errors += 1
            if half := len(group) // 2:  # so that one wrong address does not spoil its neighbours
                return await self._read(group[:half]) + await self._read(group[half:])
            self._take(group, [Reading.bad(str(refusal))])
            self._unreadable.add(group[0].name)
        else:
            if group[0].name in self._unreadable:  # the trouble has passed, so the parts can join again
                self._unreadable.remove(group[0].name)
                self._regroup_at = -math.inf
        return [group]

    def _take(self, group: list[Channel], readings: Iterable[Reading]) -> None:
        now, states = monotonic(), []
        for channel, reading in zip(group, readings, strict=True):
            if state := self.inputs.get(channel.name) or self.outputs.get(channel.name):
                state.take(reading, now)
                states.append(state)
        self._publish(states)

    def _wanted(self, state: OutputState) -> float | None:
        fresh = self._trusted_from <= monotonic() <= self._scanned_at + self._longest_gap
        return state.wanted if fresh and not self._stopped else None

    def _safe_value(self, state: OutputState) -> float | None:
        return state.channel.safe if state.channel.name in self._safe_due else None

    async def _write_wanted(self) -> None:
        await self._write(self._wanted)

    async def _write_safe_values(self) -> None:
        if self._safe_due:
            await self._write(self._safe_value)
            self._safe_tried.set()

    async def _write(self, value_of: Callable[[OutputState], float | None]) -> None:
        due = {state.channel.name: state for state in self._writable() if value_of(state) is not None}
        for group in self._driver.plan([state.channel for state in due.values()], True):
            await self._write_group([due[channel.name] for channel in group], value_of)

    async def _write_group(
        self, states: list[OutputState], value_of: Callable[[OutputState], float | None]
    ) -> None:
        try:
            await self._request(partial(self._send, states, value_of))
        except Refusal as refusal:
            if half := len(states) // 2:
                await self._write_group(states[:half], value_of)
                await self._write_group(states[half:], value_of)
            else:
                self._refused(states[0], str(refusal))
        self._publish(states)

    async def _send(self, states: list[OutputState], value_of: Callable[[OutputState], float | None]) -> None:
        """Values are taken only now, with the line in hand, so none has grown old in a queue."""
        due = {s.channel.name: (s, value) for s in states if (value := value_of(s)) is not None}
        for group in self._driver.plan([state.channel for state, _ in due.values()], True):
            pairs = [due[channel.name] for channel in group]
            refusals = await self._driver.write(group, [state.scale.command(v) for state, v in pairs]) or {}
            for state, value in pairs:
                if cause := refusals.get(state.channel.name):
                    self._refused(state, cause)
                else:
                    state.written(value, monotonic())
                    if value == state.channel.safe:
                        self._safe_due.discard(state.channel.name)

    def _refused(self, state: OutputState, cause: str) -> None:
        self.health.errors += 1
        state.refused(cause, monotonic() + self._settings.reconnect)

    async def _expire_readings(self) -> None:
        cause = f"no reading for {format_duration(round(self._stale_after, 3))}"
        while True:
            now, live = monotonic(), [state for state in self.inputs.values() if state.quality != BAD]
            if stale := [state for state in live if now - state.read_at >= self._stale_after]:
                for state in stale:
                    state.take(Reading.bad(cause), now)
                self._publish(stale)
            oldest = min((state.read_at for state in live), default=now)
            await asyncio.sleep(oldest + self._stale_after - now)


def _signal(device: Device, channel: Channel) -> object:
    """All that decides what a channel's numbers mean."""
    return device.location(channel), channel.address, channel.range, getattr(device.settings, "order", None)
