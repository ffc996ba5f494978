"""Cuts a stream of bytes into Modbus frames, with pymodbus."""

import logging
from collections.abc import Iterator

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

# It would log each bad frame with a dump of those before. Here a device's trouble is logged once.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
_LONGEST_FRAME = 260


class Frames:
    """One direction of one connection."""

    def __init__(self, rtu: bool, server: bool) -> None:
        self._decoder = DecodePDU(server)
        self._framer = (FramerRTU if rtu else FramerSocket)(self._decoder)
        self._buffer = b""

    def clear(self) -> None:
        self._buffer = b""

    def feed(self, data: bytes) -> Iterator[tuple[int, int, bytes]]:
        """The unit, the transaction number and the content of each frame that the data completes."""
        self._buffer += data
        while True:
            used, unit, transaction, content = self._framer.decode(self._buffer)
            self._buffer = self._buffer[used:]
            if content:
                yield unit, transaction, content
            if not used:
                break
        if len(self._buffer) > _LONGEST_FRAME:
            self.clear()

    def parse(self, content: bytes) -> ModbusPDU:
        """Raises ModbusException if the content makes no sense."""
        return self._decoder.decode(content)

    def build(self, message: ModbusPDU, unit: int, transaction: int) -> bytes:
        message.dev_id, message.transaction_id = unit, transaction
        return self._framer.buildFrame(message)
