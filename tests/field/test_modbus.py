"""What goes on the wire."""

import collections
import os

import pytest

from loopwright.engine import Quality
from tests.field.mocks import TcpDevice, Terminal, Unit, rtu_reply
from tests.field.rig import Rig, in_loop, until

needs_pty = pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs pseudo-terminals")
# 123456.0 then -2.5, as float32.
PAIRS = {
    "abcd": [0x47F1, 0x2000, 0xC020, 0x0000],
    "cdab": [0x2000, 0x47F1, 0x0000, 0xC020],
    "badc": [0xF147, 0x0020, 0x20C0, 0x0000],
    "dcba": [0x0020, 0xF147, 0x0000, 0x20C0],
}


def points(device="rack", **addresses):
    return {name: {"field": {"device": device, **address}} for name, address in addresses.items()}


@pytest.mark.parametrize("order", PAIRS)
@in_loop
async def test_neighbouring_floats_keep_their_places_in_every_order(order):
    device = await TcpDevice().start()
    device.unit.inputs.update(enumerate(PAIRS[order]))
    inputs = points(A={"input_register": 0, "format": "float32"}, B={"address": 30003, "format": "float32"})
    outputs = points(
        C={"holding_register": 0, "format": "float32"}, D={"address": 40003, "format": "float32"}
    )
    outputs["C"]["from"], outputs["D"]["from"] = "A", "B"
    async with Rig(
        {"inputs": inputs, "outputs": outputs, "devices": {"rack": device.settings(order=order)}}
    ) as rig:
        await until(lambda: device.unit.writes)
        assert (rig["A"], rig["B"]) == (123456.0, -2.5)
    assert device.unit.writes[0] == (0, PAIRS[order])
    assert set(device.unit.requests) == {(4, 0, 4), (3, 0, 4), (16, 0, 4)}


@in_loop
async def test_coils_and_bits():
    device = await TcpDevice().start()
    unit = device.unit
    unit.discretes[9], unit.inputs[0], unit.holding[0x10] = 1, 0x8000, 0x00F1
    inputs = points(
        A={"discrete_input": 9},
        B={"address": "10010", "invert": True},
        C={"input_register": 0, "bit": 15},
        D={"input_register": 0, "bit": 0},
    )
    outputs = points(
        E={"coil": 3},
        F={"address": "00005"},
        G={"holding_register": "0x10", "bit": 8},
        H={"address": 400017, "bit": 0},
    )
    async with Rig({"inputs": inputs, "outputs": outputs, "devices": {"rack": device.settings()}}) as rig:
        await rig.good(*"ABCDEFGH")
        assert [rig[name] for name in "ABCDEFGH"] == [1, 0, 1, 0, 0, 0, 0, 1]
        unit.holding[0x10] |= 0x4000  # another master's bit
        rig["F"], rig["G"], rig["H"] = 1, 1, 0
        await until(lambda: unit.coils[4] and unit.holding[0x10] == 0x41F0)
        assert not unit.coils[3]


@pytest.mark.parametrize(
    ("keys", "reads"),
    [
        ({}, [(0, 124), (124, 14), (147, 2)]),
        ({"gap": 0}, [(0, 124), (124, 4), (136, 2), (147, 2)]),
        ({"gap": 9, "most_registers": 100}, [(0, 100), (100, 49)]),
    ],
)
@in_loop
async def test_reads_join_within_the_limits_and_split_no_value(keys, reads):
    device = await TcpDevice().start()
    starts = [*range(0, 128, 2), 136, 147]
    inputs = points(**{f"P{start}": {"input_register": start, "format": "int32"} for start in starts})
    async with Rig({"inputs": inputs, "devices": {"rack": device.settings(**keys)}}):
        assert sorted(set(device.unit.requests)) == [(4, *read) for read in reads]


@pytest.mark.parametrize(
    ("how", "writes"),
    [
        ("auto", {(16, 0, 2), (6, 3, 1), (5, 0, 1)}),
        ("single", {(6, 0, 1), (6, 1, 1), (6, 3, 1), (5, 0, 1)}),
        ("multiple", {(16, 0, 2), (16, 3, 1), (15, 0, 1)}),
    ],
)
@in_loop
async def test_writes_span_no_gap_and_use_the_functions_asked_for(how, writes):
    device = await TcpDevice().start()
    outputs = points(
        A={"holding_register": 0}, B={"holding_register": 1}, C={"holding_register": 3}, D={"coil": 0}
    )
    for output in outputs.values():
        output["from"] = 1e6
    async with Rig({"outputs": outputs, "devices": {"rack": device.settings(write_with=how)}}):
        await until(lambda: len(device.unit.writes) >= len(writes))
    assert {request for request in device.unit.requests if request[0] > 4} == writes
    assert [device.unit.holding[entry] for entry in range(4)] == [32767, 32767, 0, 32767]


@in_loop
async def test_a_write_carries_at_most_123_registers():
    device = await TcpDevice().start()
    outputs = points(**{f"P{start}": {"holding_register": start} for start in range(125)})
    async with Rig({"outputs": outputs, "devices": {"rack": device.settings()}}):
        await until(lambda: len(device.unit.writes) >= 2)
    assert [(start, len(words)) for start, words in device.unit.writes[:2]] == [(0, 123), (123, 2)]


@in_loop
async def test_a_reply_to_another_request_is_no_answer(caplog):
    device = await TcpDevice().start()
    device.noise = bytes.fromhex("FFFF 0000 0005 01 04 02 03E7")  # 999, in transaction 65535
    station = {"inputs": points(A={"input_register": 0}), "devices": {"rack": device.settings(timeout=0.2)}}
    async with Rig(station) as rig:
        assert (rig["A"], rig.quality("A")) == (0, Quality.BAD)
    device.noise = None
    device.unit.fault = lambda function, start, count: (
        bytes.fromhex("06 0009 0000") if function == 6 else None
    )
    async with Rig({"outputs": points(V={"holding_register": 0}), "devices": {"rack": device.settings()}}):
        await until(lambda: "a reply does not match its write" in caplog.text)


@in_loop
async def test_a_wrong_address_spoils_only_its_own_point(caplog):
    device = await TcpDevice().start()
    device.unit.inputs.update({0: 11, 1: 22, 3: 44})
    device.unit.fault = lambda function, start, count: 2 if start <= 2 < start + count else None
    inputs = points(**{name: {"input_register": entry} for entry, name in enumerate("ABCD")})
    async with Rig({"inputs": inputs, "devices": {"rack": device.settings()}}) as rig:
        await rig.run(5)
        assert [rig.quality(name) for name in "ABCD"] == [
            Quality.GOOD,
            Quality.GOOD,
            Quality.BAD,
            Quality.GOOD,
        ]
        assert (rig["A"], rig["B"], rig["D"], rig["rack.online"], rig["rack.bad_points"]) == (
            11,
            22,
            44,
            True,
            1,
        )
        device.unit.fault = lambda *request: None
        await rig.good("C")
        await until(lambda: device.unit.requests[-1] == (4, 0, 4))
    assert caplog.text.count("rack: C is bad: Modbus exception 2 (illegal data address)") == 1


def three_units(settings):
    """Points U1 to U3, each on a unit of its own."""
    inputs = {f"U{n}": {"field": {"device": f"d{n}", "input_register": 0}} for n in (1, 2, 3)}
    return {"inputs": inputs, "devices": {f"d{n}": settings | {"unit": n} for n in (1, 2, 3)}}


@pytest.mark.parametrize(
    ("keys", "connections"), [({}, 3), ({"share_connection": True}, 1), ({"framing": "rtu"}, 1)]
)
@in_loop
async def test_units_behind_a_gateway(keys, connections):
    gateway = await TcpDevice(rtu="framing" in keys).start()
    for number in (1, 2, 3):
        gateway.units[number].inputs[0] = 100 * number
    async with Rig(three_units(gateway.settings(timeout=20, **keys))) as rig:
        assert [rig["U1"], rig["U2"], rig["U3"], gateway.connections] == [100, 200, 300, connections]
        gateway.units[2].fault = lambda *request: 11
        await rig.bad("U2")
        assert (rig["d1.online"], rig["d2.online"], rig.quality("U1")) == (True, False, Quality.GOOD)


@pytest.mark.parametrize("keys", [{"share_connection": True}, {"framing": "rtu"}])
@in_loop
async def test_a_shared_connection_that_hangs_is_opened_anew(keys):
    gateway = await TcpDevice(rtu="framing" in keys).start()
    async with Rig(three_units(gateway.settings(timeout=0.2, **keys))) as rig:
        await rig.good("U1", "U2", "U3")
        gateway.hung, gateway.units[3].inputs[0] = gateway.connections, 300
        await until(lambda: rig["U3"] == 300)
        await rig.good("U1", "U2", "U3")


@in_loop
async def test_an_unanswered_write_does_not_wait_in_a_shared_connection():
    gateway = await TcpDevice().start()
    station = three_units(gateway.settings(timeout=0.2, share_connection=True))
    station["outputs"] = points("d2", V={"holding_register": 0})
    async with Rig(station) as rig:
        await rig.good("U1", "U2", "U3", "V")
        used = gateway.connections
        gateway.units[2].fault = lambda function, start, count: b"" if function == 6 else None
        rig["V"] = 7
        await until(lambda: used in gateway.reset)
        await rig.good("U1", "U3")


@needs_pty
@in_loop
async def test_a_dead_unit_gets_a_small_share_of_a_serial_line():
    units = collections.defaultdict(Unit)
    units[1].inputs[0], units[2].inputs[0], units[2].silent = 100, 200, True
    line = Terminal(lambda frame: rtu_reply(units, frame))
    settings = {"type": "modbus_rtu", "port": line.path, "baud": 115200, "timeout": 0.1, "reconnect": 0.01}
    async with Rig(three_units(settings)) as rig:
        await until(lambda: len(units[2].requests) == 2)
        before = len(units[1].requests)
        await until(lambda: len(units[2].requests) == 3)
        # Taking turns alone would give the sound unit one request for each of the dead one's.
        assert len(units[1].requests) - before >= 5
        assert (rig["U1"], rig.quality("U2")) == (100, Quality.BAD)
        units[2].silent = False
        await rig.good("U2")
        assert rig["U2"] == 200
    line.close()


@needs_pty
@in_loop
async def test_a_late_reply_on_a_serial_line_is_not_taken_for_another():
    units, held = {1: Unit()}, []
    units[1].inputs.update({0: 111, 100: 222})

    def answer(frame):
        """One answer for register 100 is held up until the request for register 0 comes."""
        reply = rtu_reply(units, frame)
        if len(units[1].requests) == 4:
            held.append(reply)
            return b""
        return held.pop() + reply if held else reply

    line = Terminal(answer)
    settings = {"type": "modbus_rtu", "port": line.path, "timeout": 0.2, "retries": 0, "reconnect": 0.01}
    inputs = points(A={"input_register": 0}, B={"input_register": 100})
    async with Rig({"inputs": inputs, "devices": {"rack": settings}}) as rig:
        await until(lambda: len(units[1].requests) > 10)
        await rig.good("A", "B")
        cell = rig.program.catalog["A.raw"].cell
        assert {value for patch in rig.patches for value in patch.values[patch.cells == cell]} == {111}
    line.close()


@needs_pty
@in_loop
async def test_a_damaged_frame_is_asked_for_again_on_a_line_set_as_the_file_says():
    import termios

    units = {1: Unit()}
    units[1].inputs[0] = 111

    def answer(frame):
        reply = rtu_reply(units, frame)
        return reply[:3] + b"\x55" + reply[4:] if len(units[1].requests) == 3 else reply

    line = Terminal(answer)
    settings = {"type": "modbus_rtu", "port": line.path, "baud": 57600, "stop_bits": 2, "timeout": 0.5}
    async with Rig({"inputs": points(A={"input_register": 0}), "devices": {"rack": settings}}) as rig:
        await until(lambda: len(units[1].requests) > 8)
        raw = rig.program.catalog["A.raw"]
        sent = [v for patch in rig.patches for v in patch.values[patch.cells == raw.quality_cell]]
        assert (sent, rig["A"], rig["rack.errors"]) == ([Quality.BAD, Quality.GOOD], 111, 1)
        _, _, control, _, speed, _, _ = termios.tcgetattr(line._slave)
        assert (speed, bool(control & termios.CSTOPB)) == (termios.B57600, True)
    line.close()
