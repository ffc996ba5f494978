"""Tuning a loop of a station, from a bump test on its simulated plant.

The station runs twice with the loop in manual, once bumped and once left alone. The difference is the answer
to the bump, free of drift, of seeded noise and of whatever else the station does meanwhile.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.commissioning.identification import Identification, identify
from loopwright.commissioning.trends import Signal
from loopwright.commissioning.trends.cells import Floats
from loopwright.commissioning.tuning.settings import Settings
from loopwright.commissioning.tuning.tune import Proposal, Tuning, tune
from loopwright.config.description import Description, describe
from loopwright.controllers.controller import Mode, Status
from loopwright.engine import BAD
from loopwright.errors import InputError, suggest
from loopwright.runtime.station import Station

# Shares of the output's span, and of the PV's.
_BUMP, _FAR_ENOUGH = 0.05, 0.1
_SAMPLES_A_STAGE = 100
_MOST_STAGES = 16
_RAMPING_STAGES = 6


class _Run:
    """One copy of the station, with the loop in manual."""

    def __init__(self, description: Description, loop: str, settle: float) -> None:
        self.station, self._loop = Station(description), loop
        self.station.step(1 + self.station.scans_for(settle))
        catalog = self.station.catalog
        self.pv = catalog.source(catalog[f"{loop}.pv"]) or catalog[f"{loop}.pv"]
        self.out = self.read("out")
        self.set("mode", Mode.MANUAL)
        self.set("manual_out", self.out)

    def read(self, pin: str) -> Any:
        return self.station.read(f"{self._loop}.{pin}")

    def set(self, pin: str, value: float) -> None:
        tag = self.station.catalog[f"{self._loop}.{pin}"]
        (self.station.write if tag.writable else self.station.force)(tag.name, value)

    def record(self, stride: int) -> Floats:
        """Columns of time, output and PV, up to where the PV turns bad or the output is overridden."""
        out, status, every = f"{self._loop}.out", f"{self._loop}.status", stride * self.station.scan
        found = self.station.run(_SAMPLES_A_STAGE * every, [out, self.pv.name, status], every)
        sound = (found.quality(self.pv.name) != BAD) & (found[status] == Status.MANUAL)
        return np.column_stack([found.time, found[out], found[self.pv.name]])[np.cumprod(sound) > 0]


def bump_test(
    description: Description, loop: str, *, bump: float | None = None, settle: float = 0.0
) -> Identification:
    """Step the loop's output by `bump`, after `settle` seconds of normal running, and fit a model."""
    quiet, bumped = _Run(description, loop, settle), _Run(description, loop, settle)
    low, high = bumped.read("out_min"), bumped.read("out_max")
    if bump is None:
        bump = _BUMP * (high - low) * (1 if bumped.out + _BUMP * (high - low) <= high else -1)
    if not bump or not low <= bumped.out + bump <= high:
        raise InputError(
            f"{loop}: --bump must move the output, at {bumped.out:g}, within {low:g} to {high:g}"
        )
    rows = _follow(quiet, bumped, bump)
    if len(rows) < 1.2 * _SAMPLES_A_STAGE:
        cause = (
            f"its status is {bumped.read('status').name.lower()}"
            if bumped.read("status")
            else "its PV is bad"
        )
        raise InputError(f"{loop}: cannot bump it, because {cause}")
    time, out, pv = rows.T
    if not np.ptp(pv):
        raise InputError(
            f"{loop}: '{bumped.pv.name}' did not answer a bump of {bump:g} in {time[-1]:g} s; check that the "
            "output reaches the plant, or give a larger --bump"
        )
    found = identify(Signal(f"{loop}.out", time, out), Signal(bumped.pv.name, time, pv), input_before=out[0])
    return replace(found, notes=[f"bumped {loop}.out from {out[0]:g} by {bump:g}, with the PV at {pv[0]:g}"])


def _follow(quiet: _Run, bumped: _Run, bump: float) -> Floats:
    """Record in stages, each as long as all before it, until the PV has settled or is plainly ramping."""
    span = bumped.station.catalog.span(bumped.pv)
    rest, settled, ramping = bumped.read("pv"), 0, 0
    rows = np.zeros((0, 3))
    for stage in range(-1, _MOST_STAGES):
        if stage == 0:
            bumped.set("manual_out", bumped.out + bump)
        alone, moved = (run.record(2 ** max(stage - 1, 0)) for run in (quiet, bumped))
        moved = moved[: len(alone)]
        moved[:, 2] -= alone[: len(moved), 2]
        rows = np.vstack([rows, moved])
        if len(moved) < _SAMPLES_A_STAGE:
            break
        reach = np.abs(rows[:, 2]).max()
        first, middle, last = (part.mean() for part in np.split(moved[1:, 2], 3))
        settled = settled + 1 if abs(last - first) < 0.01 * reach else 0
        ramping = ramping + 1 if abs(last - 2 * middle + first) < 0.03 * abs(last - first) else 0
        far = span is not None and reach > _FAR_ENOUGH * (span[1] - span[0])
        if settled == 2 or ramping >= (1 if far else _RAMPING_STAGES):
            break
    rows[:, 2] += rest
    return rows


def _choose_loop(description: Description, loop: str | None) -> str:
    loops = [name for name, entry in description.entries.items() if entry.spec.block.type_name == "pid"]
    if loop is None and len(loops) == 1:
        return loops[0]
    if loop in loops:
        return str(loop)
    description.link()  # a fault in the file may be why the block is missing
    if not loops:
        raise InputError(f"the station '{description.name}' has no pid block")
    if loop is None:
        raise InputError(f"name the loop with --loop; choose from {', '.join(loops)}")
    raise InputError(f"--loop: '{loop}' is no pid block{suggest(loop, loops)}")


def tune_loop(
    station: str | Path | Mapping[str, Any] | Description,
    loop: str | None = None,
    *,
    bump: float | None = None,
    settle: float = 0.0,
    **choices: Any,
) -> Tuning:
    """`tune` for a `pid` block of a station, with its present settings listed beside the rules'.

    `choices` are those of `tune`. The block's own period, filter and spans are their defaults.
    """
    description = station if isinstance(station, Description) else describe(station)
    loop = _choose_loop(description, loop)
    identified = bump_test(description, loop, bump=bump, settle=settle)
    started = Station(description)
    node = started.catalog.nodes[loop]
    pid, span = node.view(started.image), started.catalog.span(node.tag("pv"))
    own: dict[str, Any] = {
        "scan": node.spec.every * started.scan,
        "n": float(pid.n),
        "pv_span": span and span[1] - span[0],
        "out_span": float(pid.out_max - pid.out_min),
    }
    tuning = tune(identified, **(own | choices))
    if started.read(f"{loop}.action").name.lower() != tuning.process.action:
        tuning.warnings.append(
            f"{loop} has the wrong action for this plant; it needs {tuning.process.action}"
        )
    elif pid.kp > 0 and math.isfinite(pid.ti):
        present = Settings(*map(float, (pid.kp, pid.ti, pid.td, pid.n, pid.beta)))
        tuning.proposals["present"] = Proposal(present, tuning.process, tuning.scan)
    return tuning
