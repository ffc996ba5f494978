"""Input-to-output latency of `loopwright run --field` over Modbus TCP on loopback.

This process is the device. It changes an input register at a random moment and waits for the write that
carries the new value to an output. Beside it runs the plainest alternative, a pymodbus loop that reads and
writes once a period, which has no scan to wait for.
"""

import argparse
import asyncio
import random
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from loopwright.field.modbus.server import Server
from loopwright.field.modbus.settings import TcpPort

STATION = """
name: latency
scan: {scan}
inputs:
  IN: {{field: {{device: rack, input_register: 0}}}}
outputs:
  OUT: {{from: IN, field: {{device: rack, holding_register: 0}}}}
devices:
  rack: {{type: modbus_tcp, host: 127.0.0.1, port: {port}}}
"""
PEER = """
import time
from pymodbus.client import ModbusTcpClient
with ModbusTcpClient("127.0.0.1", port={port}) as client:
    while True:
        client.write_register(0, client.read_input_registers(0).registers[0])
        time.sleep({scan} - time.monotonic() % {scan})
"""


class Echo:
    """A unit that notes when its input's value comes back."""

    def __init__(self):
        self.value, self.arrived_at, self.arrived = 1, 0.0, asyncio.Event()

    async def read(self, table, start, count):
        return [0 if table.writable else self.value]

    async def write(self, table, start, entries):
        if entries[0] == self.value and not self.arrived.is_set():
            self.arrived_at = time.perf_counter()
            self.arrived.set()


async def measure(command, port, scan, samples):
    unit, chance, latencies = Echo(), random.Random(1), []
    server = Server(TcpPort("127.0.0.1", port), {1: unit})
    await server.open()
    process = await asyncio.create_subprocess_exec(
        sys.executable, *command, stdout=asyncio.subprocess.DEVNULL
    )
    try:
        await asyncio.wait_for(unit.arrived.wait(), 300)
        await asyncio.sleep(1.0)
        for _ in range(samples):
            await asyncio.sleep(chance.uniform(0.0, 2.0 * scan))
            unit.arrived.clear()
            unit.value, changed_at = unit.value % 30000 + 1, time.perf_counter()
            await asyncio.wait_for(unit.arrived.wait(), 30)
            latencies.append(unit.arrived_at - changed_at)
    finally:
        process.terminate()
        await process.wait()
        server.close()
    return np.array(latencies)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scan", type=float, default=0.01, help="seconds")
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--port", type=int, default=15020)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        station = Path(folder) / "latency.yaml"
        station.write_text(STATION.format(scan=args.scan, port=args.port))
        run = ["-m", "loopwright", "run", str(station), "--field", "--state", folder]
        commands = {
            "loopwright": [*run, "--opcua-port", "0", "--web-port", "0"],
            "pymodbus loop": ["-c", PEER.format(scan=args.scan, port=args.port)],
        }
        print(f"{args.samples} changes at a {1000 * args.scan:g} ms scan")
        print(f"{'':<14}{'median':>10}{'99 %':>10}{'worst':>10}{'99 %, scans':>13}")
        for name, command in commands.items():
            latencies = asyncio.run(measure(command, args.port, args.scan, args.samples))
            figures = np.percentile(latencies, [50, 99, 100])
            print(
                f"{name:<14}{''.join(f'{1000 * x:7.1f} ms' for x in figures)}{figures[1] / args.scan:13.2f}"
            )


if __name__ == "__main__":
    main()
