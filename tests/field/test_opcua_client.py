"""The OPC UA driver against a plain asyncua server, through a relay that can be cut or frozen."""

import asyncio
import functools

import pytest
from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole

from loopwright.engine import Quality
from loopwright.errors import InputError
from tests.field.rig import Rig, until
from tests.support import free_port

URI = "urn:test:plc"
TYPES = {"Double": 1.5, "Float": 2.5, "Int16": 3, "Byte": 4, "UInt32": 5, "Boolean": False}


class Users:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return (
            User(role=UserRole.User) if username is None or (username, password) == ("op", "sesame") else None
        )


class Plc:
    async def start(self, folder):
        from asyncua.crypto.cert_gen import setup_self_signed_certificate
        from cryptography.x509.oid import ExtendedKeyUsageOID

        self.server = server = Server(user_manager=Users())
        await server.init()
        self.port, self.folder = free_port(), folder
        server.set_endpoint(f"opc.tcp://127.0.0.1:{self.port}")
        for name in ("plc", "stranger"):
            paths = folder / f"{name}.pem", folder / f"{name}.der"
            usage = [ExtendedKeyUsageOID.SERVER_AUTH]
            await setup_self_signed_certificate(*paths, server.get_application_uri(), "localhost", usage, {})
        await server.load_certificate(folder / "plc.der")
        await server.load_private_key(folder / "plc.pem")
        await server.register_namespace("urn:test:other")
        index, self.nodes = await server.register_namespace(URI), {}
        for name, value in (TYPES | {"Text": "hot", "Locked": 9.0, "In": 10.0}).items():
            kind = getattr(ua.VariantType, name, None) if name in TYPES else None
            self.nodes[name] = await server.nodes.objects.add_variable(
                ua.NodeId(name, index), name, value, kind
            )
            await self.nodes[name].set_writable(name != "Locked")
        await server.start()
        return self

    def value(self, name):
        return self.server.read_attribute_value(self.nodes[name].nodeid).Value

    async def put(self, name, value, status=ua.StatusCodes.Good):
        await self.nodes[name].write_value(ua.DataValue(ua.Variant(value), ua.StatusCode(status)))


class Relay:
    def __init__(self, target):
        self.target, self.frozen, self.seen, self._writers = target, False, b"", []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"opc.tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *error):
        self._server.close()
        self.cut()

    def cut(self):
        while self._writers:
            self._writers.pop().transport.abort()

    async def _serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target)
        self._writers += writer, far_writer
        await asyncio.gather(
            self._pass(reader, far_writer), self._pass(far_reader, writer), return_exceptions=True
        )

    async def _pass(self, reader, writer):
        try:
            while data := await reader.read(65536):
                self.seen += data
                if not self.frozen:
                    writer.write(data)
        finally:
            writer.close()


@pytest.fixture(scope="module")
def plc(tmp_path_factory):
    with asyncio.Runner() as runner:
        plc = runner.run(Plc().start(tmp_path_factory.mktemp("plc")))
        plc.run = runner.run
        yield plc
        runner.run(plc.server.stop())


def with_plc(test):
    @functools.wraps(test)
    def run(plc, **fixtures):
        plc.run(plc.put("In", 10.0))
        plc.run(test(plc, **fixtures))

    return run


def station(url, inputs=("In",), outputs=(), **keys):
    def points(nodes):
        return {node.rpartition("=")[2]: {"field": {"device": "plc", "node": node}} for node in nodes}

    device = {"type": "opcua", "url": url, "namespace": URI, "reconnect": 0.05, "publish": 0.01, **keys}
    return {"inputs": points(inputs), "outputs": points(outputs), "devices": {"plc": device}}


@with_plc
async def test_status_becomes_quality(plc, caplog):
    inputs = (f"nsu={URI};s=In", "ns=3;s=Int16", "Text", "Nothing")
    async with Relay(plc.port) as relay, Rig(station(relay.url, inputs, timeout=20)) as rig:
        assert (rig["In"], rig.quality("Int16")) == (10.0, Quality.GOOD)
        assert (rig.quality("Text"), rig.quality("Nothing")) == (Quality.BAD, Quality.BAD)
        await plc.put("In", 11.0, ua.StatusCodes.UncertainLastUsableValue)
        await until(lambda: (rig["In"], rig.quality("In")) == (11.0, Quality.UNCERTAIN))
        await plc.put("In", 12.0, ua.StatusCodes.BadSensorFailure)
        await rig.bad("In")
        await plc.put("In", 13.0)
        await until(lambda: (rig["In"], rig.quality("In")) == (13.0, Quality.GOOD))
    assert "Nothing is bad: BadNodeIdUnknown" in caplog.text
    assert "In is bad: BadSensorFailure" in caplog.text


@with_plc
async def test_outputs_are_read_back_and_written_in_their_own_types(plc, caplog):
    async with Relay(plc.port) as relay, Rig(station(relay.url, (), [*TYPES, "Locked"], timeout=20)) as rig:
        await rig.good(*TYPES)
        assert [rig[name] for name in TYPES] == list(TYPES.values())
        for name in TYPES:
            rig[name] = 40000.75
        expected = [40000.75, 40000.75, 32767, 255, 40001, True]
        await until(lambda: [plc.value(name).Value for name in TYPES] == expected)
        assert [plc.value(name).VariantType.name for name in TYPES] == list(TYPES)
        await rig.bad("Locked")
    assert "Locked is bad: a write was refused: BadUserAccessDenied" in caplog.text


@pytest.mark.parametrize(("node", "middle"), [("Boolean", 0.5), ("Byte", 128)])
@with_plc
async def test_a_heartbeat_keeps_changing_in_a_narrow_node(plc, node, middle):
    url = f"opc.tcp://127.0.0.1:{plc.port}"
    async with Rig(station(url, heartbeat={"node": node}, heartbeat_period=0.001, timeout=20)):
        for high in (False, True, False):
            await until(lambda high=high: (plc.value(node).Value > middle) == high)


@pytest.mark.parametrize("failure", ["cut", "frozen"])
@with_plc
async def test_a_lost_server_is_noticed_and_found_again(plc, failure, caplog):
    async with Relay(plc.port) as relay, Rig(station(relay.url, outputs=["Double"], timeout=0.3)) as rig:
        await rig.good("In", "Double")
        relay.frozen = True
        rig["Double"] = 99.0
        if failure == "cut":
            relay.cut()
        await rig.bad("In", "Double")
        await plc.put("In", 20.0)
        await plc.put("Double", 7.0)
        relay.frozen = False
        await rig.good("In", "Double")
        await rig.run(5)
        assert (rig["In"], rig["Double"], plc.value("Double").Value) == (20.0, 7.0, 7.0)
    assert not [r for r in caplog.records if r.exc_info and not r.name.startswith("asyncua.server")]


def secured(plc, url, server="plc.der", policy="Basic256Sha256", **more):
    return station(
        url,
        security=policy,
        server_certificate=str(plc.folder / server),
        certificate=str(plc.folder / "own" / "client.der"),
        private_key=str(plc.folder / "own" / "client.pem"),
        **({"user": "op", "password_env": "PLC_PASSWORD", "timeout": 20} | more),
    )


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"])
@pytest.mark.parametrize("encrypt", [True, False])
@with_plc
async def test_a_secured_session_with_a_password(plc, monkeypatch, policy, encrypt):
    monkeypatch.setenv("PLC_PASSWORD", "sesame")
    keys = {"policy": policy, "encrypt": encrypt, "allow_plain_password": not encrypt}
    async with Relay(plc.port) as relay, Rig(secured(plc, relay.url, **keys)) as rig:
        await rig.good("In")
        assert (URI.encode() in relay.seen, b"sesame" in relay.seen) == (not encrypt, False)
        assert rig["In"] == 10.0
    # The policy is named in the clear, 16 bytes into the message that opens the channel (OPC 10000-6, 6.7.2).
    opening = relay.seen[relay.seen.index(b"OPNF") + 16 :]
    assert opening.startswith(f"http://opcfoundation.org/UA/SecurityPolicy#{policy}".encode())


@with_plc
async def test_a_wrong_password_certificate_or_namespace_keeps_it_offline(plc, monkeypatch, caplog):
    url = f"opc.tcp://127.0.0.1:{plc.port}"
    monkeypatch.delenv("PLC_PASSWORD", raising=False)
    with pytest.raises(InputError, match="plc: the environment variable PLC_PASSWORD holds no password"):
        await Rig(secured(plc, url)).__aenter__()
    for password, wrong, logged in (
        ("guess", secured(plc, url), "BadUserAccessDenied"),
        ("sesame", secured(plc, url, "stranger.der", timeout=0.2), "plc is offline"),
        ("", station(url, namespace="urn:none", timeout=20), "has no namespace 'urn:none'"),
    ):
        monkeypatch.setenv("PLC_PASSWORD", password)
        caplog.clear()
        async with Rig(wrong) as rig:
            assert (rig["plc.online"], rig.quality("In")) == (False, Quality.BAD)
        assert logged in caplog.text
