"""Between the user's parameters, named and ordered as in ``VARMAX``, and the optimiser's."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from smkem._estimation.parameters import Entries, Parameters, Structure
from smkem._estimation.recording import Scaling
from smkem._types import FloatArray


class ParameterMap:
    """``params = offset + unit * theta[positions]``, with ``theta`` squared for variances."""

    def __init__(
        self,
        structure: Structure,
        scaling: Scaling,
        channels: Sequence[Hashable],
        exog_names: Sequence[Hashable],
    ) -> None:
        self.structure = structure
        trends = structure.regressors - len(exog_names)
        regressors = [*["intercept", "drift"][:trends], *(f"beta.{name}" for name in exog_names)]
        lags = range(1, structure.order + 1)
        names = [f"{regressor}.{name}" for name in channels for regressor in regressors]
        names += [f"L{lag}.{j}.{i}" for i in channels for lag in lags for j in channels]
        names += _covariance_names(
            channels, structure.sigma_entries, "sigma2" if structure.diagonal_sigma else None, ""
        )
        diagonal = "measurement_variance" if structure.diagonal_noise else None
        names += _covariance_names(channels, structure.noise_entries, diagonal, "measurement.")

        scale = scaling.channel
        squared = np.zeros(structure.size, bool)
        squared[structure.sigma_part] = structure.diagonal_sigma
        squared[structure.noise_part] = structure.diagonal_noise
        unit = np.concatenate(
            [
                np.outer(scale, 1 / scaling.regressor).ravel(),
                np.outer(scale, 1 / np.tile(scale, structure.order)).ravel(),
                scale[structure.sigma_entries[0]],
                scale[structure.noise_entries[0]],
            ]
        )
        offset = np.zeros(structure.size)
        offset[structure.mean_part] = scaling.offset.ravel()

        # VARMAX lists the trend, the lag coefficients, exog's coefficients, then the covariances.
        everything = np.arange(structure.size)
        mean = everything[structure.mean_part].reshape(structure.channels, -1)
        self.positions = np.concatenate(
            [
                mean[:, :trends].ravel(),
                everything[structure.coef_part],
                mean[:, trends:].ravel(),
                everything[structure.coef_part.stop :],
            ]
        )
        self.inverse_positions = np.argsort(self.positions)
        self.names = [names[position] for position in self.positions]
        self.squared = squared[self.positions]
        self.unit = np.where(squared, unit**2, unit)[self.positions]
        self.offset = offset[self.positions]

    def to_params(self, theta: FloatArray) -> FloatArray:
        ordered = theta[self.positions]
        return np.asarray(self.offset + self.unit * np.where(self.squared, ordered**2, ordered))

    def has_negative_variance(self, params: FloatArray) -> bool:
        return bool((params[self.squared] < 0).any())

    def to_theta(self, params: FloatArray) -> FloatArray:
        if self.has_negative_variance(params):
            name = self.names[int(np.argmax(self.squared & (params < 0)))]
            raise ValueError(f"{name} is a variance and cannot be negative.")
        standard = (params - self.offset) / self.unit
        standard[self.squared] **= 0.5
        return np.asarray(standard[self.inverse_positions])

    def fixed_theta(self, fixed: Mapping[str, float]) -> FloatArray:
        """``theta`` for the named values, and NaN elsewhere."""
        for name, value in fixed.items():
            if not np.isfinite(value):
                raise ValueError(f"{name} must be fixed at a finite value; got {value!r}.")
        return self.to_theta(np.array([fixed.get(name, np.nan) for name in self.names], float))

    def slopes(self, theta: FloatArray) -> FloatArray:
        """The derivative of each parameter with respect to its element of ``theta``."""
        return np.asarray(self.unit * np.where(self.squared, 2 * theta[self.positions], 1))

    def score(self, theta: FloatArray, score: Parameters) -> FloatArray:
        """The score of the user's parameters, which exists at a variance of zero too."""
        structure = self.structure
        gradient = structure.gradient(theta, score)
        if structure.diagonal_sigma:
            gradient[structure.sigma_part] = score.sigma[structure.sigma_entries]
        if structure.diagonal_noise:
            gradient[structure.noise_part] = score.noise[structure.noise_entries]
        return np.asarray(gradient[self.positions] / self.unit)


def _covariance_names(
    channels: Sequence[Hashable], entries: Entries, diagonal: str | None, prefix: str
) -> list[str]:
    if diagonal is not None:
        return [f"{diagonal}.{channels[row]}" for row in entries[0]]
    return [
        f"{prefix}sqrt.var.{channels[row]}"
        if row == column
        else f"{prefix}sqrt.cov.{channels[column]}.{channels[row]}"
        for row, column in zip(*entries, strict=True)
    ]
