"""Arithmetic that gives the same result compiled and interpreted, where `math` would raise in one."""

import math
import zlib

from loopwright.engine.block import helper

_PRIME = 2_147_483_647


@helper
def clamp(value: float, low: float, high: float) -> float:
    # In two steps, each of which compiles to one instruction. NaN passes through.
    raised = low if value < low else value
    return high if raised > high else raised


@helper
def toward(value: float, target: float, rate: float, dt: float) -> float:
    """As near to `target` as `value` can get in `dt` at `rate`, which may be infinite."""
    return clamp(target, value - rate * dt, value + rate * dt) if rate < math.inf else target


@helper
def exp(value: float) -> float:
    return math.inf if value > 709.78 else math.exp(value)


@helper
def log(value: float) -> float:
    return math.log(value) if value > 0.0 else -math.inf if value == 0.0 else math.nan


@helper
def sqrt(value: float) -> float:
    return math.sqrt(value) if value >= 0.0 else math.nan


@helper
def lag_fraction(dt: float, tau: float) -> float:
    """How much of the way to a held input a first-order lag goes in `dt`; all of it if `tau` is zero."""
    return -math.expm1(-dt / tau) if tau > 0.0 else 1.0


@helper
def _mix(value: int) -> int:
    """A 32-bit integer hash. Its multipliers are below 2^31, so no product overflows 64 bits."""
    value = ((value ^ (value >> 16)) * 0x21F0AAAD) & 0xFFFFFFFF
    value = ((value ^ (value >> 15)) * 0x735A2D97) & 0xFFFFFFFF
    return value ^ (value >> 15)


@helper
def uniform(seed: int, draw: int) -> float:
    """Number `draw` of the seed's sequence of uniform numbers between 0 and 1, both excluded."""
    stream = _mix((seed + (draw >> 32) * 0x9E3779B) & 0xFFFFFFFF)
    return (_mix(_mix((draw + stream) & 0xFFFFFFFF) ^ stream) + 0.5) / 4294967296.0


@helper
def gaussian(seed: int, draw: int) -> float:
    """Number `draw` of the seed's sequence of standard normal numbers (Box-Muller)."""
    radius = math.sqrt(-2.0 * math.log(uniform(seed, 2 * draw)))
    return radius * math.cos(2.0 * math.pi * uniform(seed, 2 * draw + 1))


def seed_from(name: str) -> int:
    """A default seed, so that two noisy blocks differ and each repeats from run to run."""
    return zlib.crc32(name.encode()) % _PRIME
