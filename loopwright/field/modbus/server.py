"""A Modbus server over TCP or a serial line, for any units that can read and write their tables."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from time import monotonic
from typing import Any, Protocol, cast

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ExceptionResponse, ModbusPDU

from loopwright.errors import InputError, network_cause
from loopwright.field.driver import DeviceError
from loopwright.field.modbus.framing import Frames
from loopwright.field.modbus.registers import Table
from loopwright.field.modbus.settings import SerialPort, TcpPort
from loopwright.field.transports import open_serial

log = logging.getLogger(__name__)
_TABLES = (
    dict.fromkeys((1, 5, 15), Table.COIL)
    | dict.fromkeys((3, 6, 16, 22, 23), Table.HOLDING_REGISTER)
    | {2: Table.DISCRETE_INPUT, 4: Table.INPUT_REGISTER}
)
_ANY_UNIT = (0, 255)  # what TCP clients send to a device that is no gateway
_MOST_WAITING = 64  # requests of one connection
_FRAME_GAP = 0.05  # s; longer than the standard's, since USB adapters deliver in bursts
_REOPEN = 1.0  # s
ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE, DEVICE_BUSY = 2, 3, 4, 6


class Declined(Exception):
    """Raised by a unit, as `Declined(code)`, to answer with that Modbus exception."""


class Unit(Protocol):
    async def read(self, table: Table, start: int, count: int) -> list[int]: ...

    async def write(self, table: Table, start: int, entries: Sequence[int]) -> None: ...


class _Datastore:
    """A unit as pymodbus's requests expect it."""

    def __init__(self, unit: Unit) -> None:
        self._unit = unit

    async def async_getValues(self, unit: int, function: int, start: int, count: int = 1) -> list[int]:
        return await self._unit.read(_TABLES[function], start, count)

    async def async_setValues(self, unit: int, function: int, start: int, values: Sequence[int]) -> None:
        await self._unit.write(_TABLES[function], start, [int(value) for value in values])


class _Session(asyncio.Protocol):
    """Answers one connection's requests in turn."""

    def __init__(self, server: "Server") -> None:
        self._server = server
        self._frames = Frames(server.port.rtu, server=True)
        self._requests: asyncio.Queue[tuple[int, int, bytes]] = asyncio.Queue(_MOST_WAITING)
        self._writable = asyncio.Event()
        self._heard_at = 0.0
        self.ended = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._task = asyncio.create_task(self._serve())
        self._writable.set()
        self._server.sessions.add(self)

    def connection_lost(self, error: Exception | None) -> None:
        self._task.cancel()
        self._server.sessions.discard(self)
        self.ended.set()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def close(self) -> None:
        self._transport.abort()
        self.connection_lost(None)

    def data_received(self, data: bytes) -> None:
        if self._server.port.rtu and monotonic() - self._heard_at > _FRAME_GAP:
            self._frames.clear()
        self._heard_at = monotonic()
        for frame in self._frames.feed(data):
            if not self._requests.full():
                self._requests.put_nowait(frame)

    async def _serve(self) -> None:
        while True:
            unit, transaction, content = await self._requests.get()
            if (reply := await self._answer(unit, content)) is not None:
                self._transport.write(self._frames.build(reply, unit, transaction))
                await self._writable.wait()

    async def _answer(self, number: int, content: bytes) -> ModbusPDU | None:
        function, unit = content[0], self._server.unit(number)
        if unit is None:  # on a serial line the request is for somebody else
            return (
                None if self._server.port.rtu else ExceptionResponse(function, ExcCodes.GATEWAY_NO_RESPONSE)
            )
        if function not in _TABLES:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_FUNCTION)
        try:
            return await self._frames.parse(content).datastore_update(cast(Any, _Datastore(unit)), number)
        except ModbusException:
            return ExceptionResponse(function, ILLEGAL_VALUE)
        except Declined as declined:
            return ExceptionResponse(function, declined.args[0])
        except Exception:
            log.exception("a Modbus request failed")
            return ExceptionResponse(function, DEVICE_FAILURE)


class Server:
    """`units` may be replaced while it runs."""

    def __init__(self, port: TcpPort | SerialPort, units: Mapping[int, Unit]) -> None:
        self.port, self.units = port, units
        self.sessions: set[_Session] = set()
        self._listener: asyncio.Server | None = None
        self._keeper: asyncio.Task[None] | None = None

    def unit(self, number: int) -> Unit | None:
        if number in _ANY_UNIT and len(self.units) == 1 and not self.port.rtu:
            return next(iter(self.units.values()))
        return self.units.get(number)

    async def open(self) -> None:
        """Listen, or raise an InputError that says why not."""
        port = self.port
        try:
            if isinstance(port, SerialPort):
                self._keeper = asyncio.create_task(self._keep_open(port, await self._open_serial(port)))
            else:
                loop = asyncio.get_running_loop()
                self._listener = await loop.create_server(lambda: _Session(self), port.host, port.port)
        except DeviceError as error:
            raise InputError(str(error)) from None
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot listen on {port}: {network_cause(error)}") from None

    async def _open_serial(self, port: SerialPort) -> _Session:
        session = _Session(self)
        await open_serial(session, port.port, port.baud, port.parity, port.stop_bits)
        return session

    async def _keep_open(self, port: SerialPort, session: _Session) -> None:
        """An adapter may be unplugged, and plugged in again."""
        while True:
            await session.ended.wait()
            await asyncio.sleep(_REOPEN)
            try:
                session = await self._open_serial(port)
            except DeviceError as error:
                log.debug("%s", error)

    def close(self) -> None:
        if self._keeper is not None:
            self._keeper.cancel()
        if self._listener is not None:
            self._listener.close()
        for session in list(self.sessions):
            session.close()
