"""Conversions that the plants share."""

from typing import Final

ZERO_CELSIUS: Final = 273.15  # K
