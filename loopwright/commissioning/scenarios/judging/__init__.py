"""Expectations, judged."""

from loopwright.commissioning.scenarios.judging.judge import Judge, Verdict
from loopwright.commissioning.scenarios.judging.responses import IntegratedError, Overshoot, Settling
from loopwright.commissioning.scenarios.judging.values import Moving, Reaching, Statistic, Throughout
from loopwright.config.scenarios import Expectation
from loopwright.engine.catalog import Catalog

__all__ = ["Verdict", "judges_for"]

_JUDGES: dict[str, type[Judge]] = {
    **dict.fromkeys(("between", "above", "below", "equals"), Throughout),
    **dict.fromkeys(("final", "peak", "trough", "mean"), Statistic),
    **dict.fromkeys(("reaches", "never"), Reaching),
    **dict.fromkeys(("travel", "no_bump"), Moving),
    "overshoot": Overshoot,
    "settling_time": Settling,
    "integrated_error": IntegratedError,
}


def judges_for(expectation: Expectation, catalog: Catalog, duration: float) -> list[Judge]:
    """A judge for each of its conditions, or an InputError if it cannot be judged."""
    return [_JUDGES[name](expectation, name, catalog, duration) for name in expectation.conditions]
