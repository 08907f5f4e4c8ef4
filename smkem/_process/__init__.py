"""A known system and its measures, as labelled pandas objects."""

from smkem._process.measures import Measures, System
from smkem._process.process import NoisyVARProcess, ObservedProcess

__all__ = ["Measures", "NoisyVARProcess", "ObservedProcess", "System"]
