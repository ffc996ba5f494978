"""Taps: forces, simulated faults and ramps, each a row that overrides one cell during the scan.

A tap is lifted before each operation on its block and laid again after, so the block itself keeps working
on its true outputs while everything else sees the override.
"""

from loopwright.engine import cells
from loopwright.engine.block import helper
from loopwright.engine.declaration import BAD, GOOD
from loopwright.engine.layout import Image
from loopwright.engine.maths import gaussian


@helper
def lift_taps(image: Image, taps: Image, count: int, group: int) -> None:
    """Put the true values back, and free the rows whose time is up."""
    for row in range(count - 1, -1, -1):  # of two taps on one cell, only the first laid has its true value
        kind = taps[row, cells.TAP_KIND]
        if taps[row, cells.TAP_GROUP] != group or kind == cells.FREE:
            continue
        cell, quality = int(taps[row, cells.TAP_CELL]), int(taps[row, cells.TAP_QUALITY])
        if taps[row, cells.TAP_APPLIED]:
            taps[row, cells.TAP_APPLIED] = 0.0
            image[cell] = taps[row, cells.TAP_TRUE_VALUE]
            if quality:
                image[quality] = taps[row, cells.TAP_TRUE_QUALITY]
        since, length = taps[row, cells.TAP_SINCE], taps[row, cells.TAP_LENGTH]
        if length == 0.0 or (since >= 0.0 and image[cells.TICK] >= since + length):
            taps[row, cells.TAP_KIND] = cells.FREE
            if kind == cells.RAMP and length:
                image[cell] = taps[row, cells.TAP_AMOUNT]
            back = int(taps[row, cells.TAP_BACK])
            if back:
                for offset in range(cells.CONNECTED):
                    image[back + offset] = 0.0


@helper
def _tell_source(image: Image, taps: Image, row: int) -> None:
    """Tell the source that it is ignored, unless something stronger downstream already does."""
    back, port = int(taps[row, cells.TAP_BACK]), int(taps[row, cells.TAP_PORT])
    if back and not (port and image[port + cells.IGNORED]):
        image[back + cells.ACHIEVED] = taps[row, cells.TAP_AMOUNT]
        image[back + cells.IGNORED] = image[back + cells.HEARD] = 1.0
        image[back + cells.BLOCKED_UP] = image[back + cells.BLOCKED_DOWN] = 0.0


@helper
def _lay(image: Image, taps: Image, row: int) -> None:
    kind, amount = taps[row, cells.TAP_KIND], taps[row, cells.TAP_AMOUNT]
    cell, quality = int(taps[row, cells.TAP_CELL]), int(taps[row, cells.TAP_QUALITY])
    tick, since = image[cells.TICK], taps[row, cells.TAP_SINCE]
    if since < 0.0:  # the tap's first scan, which only the scan itself can know
        since = taps[row, cells.TAP_SINCE] = tick
        taps[row, cells.TAP_FROM] = image[cell]
    began = taps[row, cells.TAP_FROM]
    if kind == cells.RAMP:
        image[cell] = began + (amount - began) * (tick - since) / taps[row, cells.TAP_LENGTH]
        return
    taps[row, cells.TAP_APPLIED] = 1.0
    taps[row, cells.TAP_TRUE_VALUE], taps[row, cells.TAP_TRUE_QUALITY] = image[cell], image[quality]
    if kind == cells.FORCE:
        image[cell] = amount
        if quality:
            image[quality] = GOOD
    elif kind == cells.STUCK:
        image[cell] = began
    elif kind == cells.OFFSET:
        image[cell] += amount
    elif kind == cells.DRIFT:
        image[cell] += amount * (tick - since) * image[cells.SCAN_NS] / 1e9
    elif kind == cells.NOISE:
        image[cell] += amount * gaussian(int(taps[row, cells.TAP_SEED]), int(tick))
    else:  # a failed signal shows the last value that it had
        image[cell], image[quality] = began, BAD


@helper
def apply_taps(image: Image, taps: Image, count: int, group: int, after_kernel: bool) -> None:
    """Lay the taps on inputs before the kernel runs, and those on outputs after it."""
    for row in range(count):
        if taps[row, cells.TAP_GROUP] == group and taps[row, cells.TAP_KIND] != cells.FREE:
            if (taps[row, cells.TAP_IS_OUTPUT] != 0.0) == after_kernel:
                _lay(image, taps, row)
            _tell_source(image, taps, row)
