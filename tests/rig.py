"""Builds small stations for tests."""

import loopwright


def station(blocks, scan=0.1, interpret=False, types=(), **sections):
    return loopwright.load(
        {"name": "rig", "scan": scan, "blocks": blocks, **sections}, interpret=interpret, types=types
    )


def after(rig, values, tag, scans=1):
    """Write some values, scan, and read a tag."""
    rig.write(values)
    rig.step(scans)
    return rig[tag]
