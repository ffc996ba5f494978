"""The `opcua` section of a station file."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from loopwright.schema import key


@dataclass
class OpcUa:
    """The OPC UA server."""

    host: str = key("The address to listen on; 0.0.0.0 is every interface", default="127.0.0.1")
    port: int = key("The port; a plant-only run takes the next one", default=4840, minimum=0, maximum=65534)
    names: list[str] = key(
        "Other host names and addresses that clients use, for the server's certificate", factory=list
    )
    encryption: Literal["required", "optional"] | None = key(
        "Whether clients must encrypt; by default required unless `host` is loopback", default=None
    )
    login: Literal["required", "optional"] | None = key(
        "Whether clients must log in; by default required unless `host` is loopback", default=None
    )
    expose: list[str] = key("The tags to serve, with * and ? as wildcards", factory=lambda: ["*"])
    hide: list[str] = key("Tags to leave out even so, with * and ? as wildcards", factory=list)

    def check(self) -> Iterator[tuple[str, str]]:
        if not self.host.strip():
            yield "host", "is empty; write 0.0.0.0 for every interface"
