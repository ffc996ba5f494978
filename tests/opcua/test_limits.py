"""What the server allows one client, and all of them."""

import asyncio
import select
import struct
import time
import types

import pytest
from asyncua import ua
from asyncua.ua import ua_binary

from loopwright.opcua import limits, sessions
from tests.opcua.rig import (
    Watch,
    create_session,
    node_id,
    open_channel,
    run_async,
    send,
    served,
    station,
    until,
    value,
    write,
)

errors = ua.uaerrors
SUBSCRIPTION_COUNT = ua.NodeId(
    ua.ObjectIds.Server_ServerDiagnostics_ServerDiagnosticsSummary_CurrentSubscriptionCount
)


def is_closed(client):
    transport = client.uaclient.protocol.transport
    return transport is None or transport.is_closing()


@run_async
async def test_sessions_and_connections_are_limited_and_idle_ones_give_way(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SESSIONS", 2)
    monkeypatch.setattr(limits, "CONNECTIONS", 3)
    async with served(tmp_path) as rig:
        idle = [await open_channel(rig.new_client()) for _ in range(3)]
        for client in idle:
            await create_session(client)
        clients = [await rig.client(), await rig.client()]
        with pytest.raises(errors.BadTooManySessions):
            await rig.client()
        assert [await value(client, "TIC.sp") for client in clients] == [50, 50]
        await until(lambda: all(map(is_closed, idle)), timeout=limits.LOGIN_TIME / 2)


@run_async
async def test_a_silent_session_and_a_connection_with_none_are_ended(tmp_path, monkeypatch):
    async with served(tmp_path) as rig:
        client = await open_channel(rig.new_client())
        await create_session(client)
        await send(client, ua.ActivateSessionRequest)
        monkeypatch.setattr(limits, "LOGIN_TIME", 0.0)
        monkeypatch.setattr(sessions, "time", types.SimpleNamespace(monotonic=lambda: time.monotonic() + 601))
        await until(lambda: is_closed(client))


@run_async
async def test_oversized_and_malformed_messages_are_refused_and_the_server_goes_on(tmp_path):
    async with served(tmp_path) as rig:
        host, port = rig.url.removeprefix("opc.tcp://").split(":")
        for sent in (
            b"HELF" + struct.pack("<I", 2**31),
            b"GET / HTTP/1.1\r\n\r\n",
            b"MSGF\x10\0\0\0" + bytes(8),
        ):
            reader, writer = await asyncio.open_connection(host, port)
            writer.write(sent)
            assert (await reader.read()).startswith(b"ERRF")
            writer.close()
        with pytest.raises((ua.UaError, ConnectionError)):
            await create_session(
                await open_channel(rig.new_client()), SessionName="x" * limits.MESSAGE_BEFORE_LOGIN
            )
        with pytest.raises((ua.UaError, ConnectionError)):
            await write(await rig.client(), "TIC.sp", bytes(limits.MESSAGE))
        assert await write(await rig.client(), "TIC.sp", bytes(limits.MESSAGE // 2)) == "BadTypeMismatch"


@pytest.mark.parametrize(
    "variant",
    [b"\x80" + struct.pack("<i", 10**6), b"\xcb" + struct.pack("<4i", 0, 2, 1000, 1000)],
    ids=["a million nulls", "an empty matrix of a million"],
)
def test_a_few_bytes_cannot_decode_to_a_huge_array(variant):
    with pytest.raises(ua.UaError):
        ua_binary.variant_from_binary(ua.utils.Buffer(variant))


@run_async
async def test_an_abandoned_subscription_ends(tmp_path):
    async with served(tmp_path) as rig:
        client = await rig.client()
        watch = await Watch.on(client, RequestedLifetimeCount=3)
        async with asyncio.timeout(60):
            while await value(client, SUBSCRIPTION_COUNT):
                await asyncio.sleep(0.05)
        assert (await watch.publish()).NotificationMessage.NotificationData[0].Status.name == "BadTimeout"


@run_async
async def test_items_and_subscriptions_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MONITORED_ITEMS", 2)
    monkeypatch.setattr(limits, "QUEUES_IN_ALL", 1000)
    monkeypatch.setattr(limits, "SUBSCRIPTIONS", 2)
    async with served(tmp_path) as rig:
        client = await rig.client()
        first, second = await Watch.on(client), await Watch.on(client)
        assert [(await watch.add("TT")).RevisedQueueSize for watch in (first, second)] == [1000, 1]
        assert (await second.add("TV")).StatusCode.name == "BadTooManyMonitoredItems"
        with pytest.raises(ua.uaerrors.BadTooManySubscriptions):
            await Watch.on(client)


@run_async
async def test_the_server_states_its_limits_and_keeps_to_them(tmp_path):
    async with served(tmp_path) as rig:
        client, ids = await rig.client(), ua.ObjectIds
        most = await value(client, ua.NodeId(ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite))
        assert most == limits.WRITES
        with pytest.raises(ua.uaerrors.BadTooManyOperations):
            await send(client, ua.WriteRequest, NodesToWrite=[ua.WriteValue()] * (most + 1))
        most = await value(client, ua.NodeId(ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead))
        with pytest.raises(ua.uaerrors.BadTooManyOperations):
            await send(client, ua.ReadRequest, NodesToRead=[ua.ReadValueId()] * (most + 1))
        count = ids.Server_ServerDiagnostics_ServerDiagnosticsSummary_CurrentSessionCount
        assert await value(client, ua.NodeId(count)) == 1
        assert (await value(client, ua.NodeId(ids.Server_ServerStatus))).State == ua.ServerState.Running
        assert rig.live.clients["OPC UA"]()[0].startswith("anonymous at 127.0.0.1")


@run_async
async def test_times_that_a_client_asks_for_are_bounded(tmp_path):
    async with served(tmp_path) as rig:
        for asked, given in [(1e9, 600_000), (0, 5000)]:
            session = await create_session(
                await open_channel(rig.new_client()), RequestedSessionTimeout=asked
            )
            assert session.RevisedSessionTimeout == given
        watch = await Watch.on(
            await rig.client(), RequestedPublishingInterval=1000, RequestedLifetimeCount=10**9
        )
        assert watch.revised.RevisedLifetimeCount == 3600


@run_async
async def test_a_subscription_ends_with_its_session(tmp_path):
    async with served(tmp_path) as rig:
        client, other = await rig.client(), await rig.client()
        await Watch.on(client)
        assert await value(other, SUBSCRIPTION_COUNT) == 1
        await send(client, ua.CloseSessionRequest, DeleteSubscriptions=False)  # nobody could take it over
        assert await value(other, SUBSCRIPTION_COUNT) == 0


@run_async
async def test_only_the_latest_unacknowledged_messages_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNACKNOWLEDGED_MESSAGES", 2)
    async with served(tmp_path) as rig:
        watch = await Watch.on(await rig.client())
        await watch.add("TIC.sp")
        for setpoint in range(4):
            await write(watch.client, "TIC.sp", setpoint)
            message = await watch.publish()
        assert message.AvailableSequenceNumbers == [3, 4]


@pytest.mark.parametrize(
    ("limit", "refusal"),
    [
        ("PUBLISH_REQUESTS", errors.BadTooManyPublishRequests),
        ("PENDING_REQUESTS", errors.BadTcpServerTooBusy),
    ],
)
@run_async
async def test_waiting_requests_are_limited(tmp_path, monkeypatch, limit, refusal):
    async with served(tmp_path) as rig:
        watch = await Watch.on(await rig.client(), RequestedPublishingInterval=3_600_000)
        monkeypatch.setattr(limits, limit, 2)
        requests = [asyncio.create_task(watch.publish()) for _ in range(3)]
        done, waiting = await asyncio.wait(requests, return_when=asyncio.FIRST_COMPLETED)
        assert [type(request.exception()) for request in done] == [refusal]
        for request in waiting:
            request.cancel()
        monkeypatch.undo()


@run_async
async def test_a_client_that_does_not_read_is_disconnected(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNSENT", 1)
    async with served(tmp_path, station(inputs={"big": {"description": "x" * 50_000, "sim": 0}})) as rig:
        client, scan, command = await rig.client(), asyncio.Event(), rig.live.command

        async def slow(*arguments):
            await scan.wait()
            await command(*arguments)

        rig.live.command = slow
        client.uaclient.protocol.transport.pause_reading()
        # The first answer is more than the sockets hold, and the second finds it still there.
        many = [ua.ReadValueId(node_id("big"), ua.AttributeIds.Description)] * 400
        requests = [
            asyncio.create_task(request)
            for request in (write(client, "TIC.sp", 1.0), send(client, ua.ReadRequest, NodesToRead=many))
        ]
        await until(
            lambda: select.select([client.uaclient.protocol.transport.get_extra_info("socket")], [], [], 0)[0]
        )
        scan.set()
        await until(lambda: not rig.live.clients["OPC UA"]())
        client.uaclient.protocol.transport.abort()
        await asyncio.gather(*requests, return_exceptions=True)
