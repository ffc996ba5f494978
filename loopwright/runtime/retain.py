"""Retained state: saved whole and atomically, and restored by name."""

import json
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from loopwright.config.description import Description, RunKind
from loopwright.engine import cells
from loopwright.engine.layout import Image
from loopwright.engine.linker import Program
from loopwright.engine.machine import taps_of
from loopwright.runtime.carry import Depth, plan_carry
from loopwright.runtime.change import describe_edits
from loopwright.runtime.frames import Damaged, frame, heading, read_frames
from loopwright.runtime.index import Index, file_text

log = logging.getLogger(__name__)
VERSION = 1
_LATEST, _PREVIOUS = "retained.state", "retained.previous"


@dataclass
class Checkpoint:
    """An image with the names of its cells."""

    index: Index
    image: Image
    time: float  # seconds since the epoch
    kind: RunKind

    @classmethod
    def from_frames(cls, frames: Iterator[tuple[bytes, bytes]], path: Path) -> "Checkpoint":
        try:
            names, initial, about, image = (next(frames)[1] for _ in range(4))
            facts = json.loads(about)
            values = np.frombuffer(image, "<f8").astype(float)
            checkpoint = cls(
                Index.from_parts(names, initial), values, float(facts["time"]), RunKind(facts["kind"])
            )
        except (RuntimeError, ValueError, TypeError, KeyError):
            raise Damaged(f"{path}: it is incomplete") from None
        if len(checkpoint.image) != len(checkpoint.index.initial):
            raise Damaged(f"{path}: it is incomplete")
        return checkpoint


class CheckpointWriter:
    """Encodes checkpoints of one program. The index never changes, so it is compressed once."""

    def __init__(self, index: Index, kind: RunKind) -> None:
        self._index, self._kind, self._fixed = index, kind, b""

    def encode(self, image: Image, time: float) -> bytes:
        if not self._fixed:
            names, initial = self._index.to_parts()
            self._fixed = frame(b"N", names) + frame(b"I", initial)
        about = json.dumps({"time": time, "kind": self._kind.value}).encode()
        return self._fixed + frame(b"a", about) + frame(b"V", image.astype("<f8").tobytes())


def save(folder: Path, checkpoint: bytes) -> None:
    """At every moment of this, at least one whole file is on disk under a name that `load` tries."""
    scratch = folder / "retained.new"
    with scratch.open("wb") as file:
        file.write(heading("state", VERSION) + checkpoint)
        file.flush()
        os.fsync(file.fileno())
    if (folder / _LATEST).exists():
        (folder / _LATEST).replace(folder / _PREVIOUS)
    scratch.replace(folder / _LATEST)
    if os.name == "posix":  # the renames themselves must survive a power cut
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def load(folder: Path, station: str, kind: RunKind) -> Checkpoint | None:
    """The newest state that is whole and is this station's. What is passed over is logged."""
    for path in (folder / _LATEST, folder / _PREVIOUS):
        if not path.exists():
            continue
        try:
            checkpoint = Checkpoint.from_frames(read_frames(path, "state", VERSION), path)
            if (checkpoint.index.station, checkpoint.kind) != (station, kind):
                raise Damaged(
                    f"{path}: it is from a {checkpoint.kind.value} run of '{checkpoint.index.station}'"
                )
        except Damaged as error:
            log.warning("retained state not used: %s", error)
            path.replace(
                path.with_name(f"{path.name}.unused")
            )  # so that no save pushes a good file out for it
            continue
        if path.name == _PREVIOUS:
            log.warning("falling back to the previous retained state")
        return checkpoint
    log.info("no retained state: a cold start")
    return None


def _without_taps(image: Image) -> Image:
    """No force or fault survives a restart."""
    image = image.copy()
    for row in taps_of(image)[::-1]:
        if row[cells.TAP_KIND] != cells.FREE and row[cells.TAP_APPLIED]:
            image[int(row[cells.TAP_CELL])] = row[cells.TAP_TRUE_VALUE]
            image[int(row[cells.TAP_QUALITY])] = row[cells.TAP_TRUE_QUALITY]
    return image


def restore(checkpoint: Checkpoint, description: Description, program: Program, now: float) -> set[str]:
    """Put retained state into a program that is as linked, and return the blocks that need no start."""
    old, age = checkpoint.index, now - checkpoint.time
    depth = Depth.FIELD if checkpoint.kind is RunKind.FIELD else Depth.WARM
    # A clock that has gone back says nothing about how long the station was stopped.
    if not -60.0 <= age <= description.file.restart.max_age:
        log.warning("the retained state is %.0f s old: settings are restored, and the dynamics restart", age)
        depth = Depth.SETTINGS
    elif old.scan != description.scan:
        log.warning("the scan period has changed: settings are restored, and the dynamics restart")
        depth = Depth.SETTINGS
    else:
        log.info("warm start, from state retained %.1f s ago", age)
    file_wins = {tag: text != file_text(description, tag) for tag, text in old.overridden.items()}
    carry = plan_carry(old, program, depth, file_wins | dict.fromkeys(description.overrides, True))
    image, moves = _without_taps(checkpoint.image), carry.moves
    for line in describe_edits(carry, image, program):
        log.warning("%s: the station file wins over the retained value", line)
    if carry.added:
        log.info("no retained state for %s", ", ".join(carry.added[:20]))
    program.machine.image[moves.new] = image[moves.old]
    return carry.running
