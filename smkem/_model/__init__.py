"""The statsmodels face of the package: thin, it delegates."""

from smkem._model.model import NoisyVAR
from smkem._model.results import NoisyVARResults

__all__ = ["NoisyVAR", "NoisyVARResults"]
