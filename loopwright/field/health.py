"""The tags of a device."""

from loopwright.engine import Block, Input


class DeviceHealth(Block, name="device"):
    """How a device is doing. Each entry of `devices:` has these tags, under its own name.

    With `--field` the driver feeds them. In other runs they are constants, which a scenario may set.
    """

    online: bool = Input("The device answers", default=True)
    bad_points: int = Input("Its points that cannot be read or written", default=0, minimum=0)
    errors: int = Input("Requests that have failed or were refused", default=0, minimum=0)
    response_time: float = Input("Its slowest answer of the last few seconds", unit="s", minimum=0.0)
