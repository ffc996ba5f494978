"""Process models from recorded data."""

from loopwright.commissioning.identification.identify import MODELS, Identification, identify, identify_file
from loopwright.commissioning.identification.models import Arx, Model

__all__ = ["MODELS", "Arx", "Identification", "Model", "identify", "identify_file"]
