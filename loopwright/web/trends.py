"""Recorded values for trends."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from loopwright.engine import Quality
from loopwright.web.tags import Json

MOST_SAMPLES = 200_000


def thin(samples: Sequence[Any], start: float, end: float, points: int) -> list[Any]:
    """About `points` samples that keep each peak, each trough and each stretch of poor quality."""
    if len(samples) <= points:
        return list(samples)
    width = (end - start) / max(1, points // 3)
    kept = []
    for _, run in itertools.groupby(samples, lambda sample: (sample.time - start) // width):
        bucket = list(run)
        picks = {
            min(bucket, key=lambda sample: sample.value),
            max(bucket, key=lambda sample: sample.value),
            max(reversed(bucket), key=lambda sample: sample.quality),
            bucket[-1],
        }
        kept += sorted(picks, key=lambda sample: sample.time)
    return kept


def recorded(history: Any, tag: str, start: float, end: float, points: int | None) -> Json:
    """A tag's samples, led by the one that was in force at `start`. This blocks: call it in a thread."""
    samples = history.values(tag, start, end, MOST_SAMPLES + 1, newest_first=True)[::-1]
    truncated = len(samples) > MOST_SAMPLES
    if points is not None:
        samples = thin(samples, start, end, points)
    if not truncated and (before := history.value_before(tag, start)) is not None:
        samples.insert(0, before)
    return {
        "time": [sample.time for sample in samples],
        "value": [float(sample.value) if math.isfinite(sample.value) else None for sample in samples],
        "quality": [Quality(sample.quality).name.lower() for sample in samples],
        "truncated": truncated,
    }
