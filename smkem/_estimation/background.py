"""A start that calls each channel's smooth background noise, and only what rises above it signal.

The other starts have white noise, which can be no stronger than a spectrum's weakest part. Under a
background that is not flat they leave it to the signal, and an ascent may not get away from that.
"""

import numpy as np

from smkem._components.colored import Colored
from smkem._components.structure import Structure
from smkem._constants import FEW_CHANNELS
from smkem._likelihood.periodogram import Periodogram
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._types import FloatArray

_SHARE = 0.6
_STEPS = 12
# Power above the curve counts this much against it, and power below it in full.
_ABOVE = 0.1


def split_background(
    structure: Structure, likelihood: SpectralLikelihood
) -> tuple[FloatArray, Periodogram] | None:
    """``theta`` with NaN but for the coloured noise, and the periodogram without that noise."""
    seen, theta = likelihood.periodogram, np.full(structure.size, np.nan)
    power = np.einsum("fii->fi", seen.matrices).real
    noise = np.zeros(power.shape)
    if structure.channels > FEW_CHANNELS:  # most of a channel's power may then be shared
        coherency = seen.matrices.real / np.sqrt(power[:, :, None] * power[:, None])
        power = power / np.linalg.pinv(coherency.mean(axis=0), hermitian=True).diagonal()
    for component, span, positions in structure.parts:
        if isinstance(component, Colored):
            theta[span], noise[:, positions] = _envelope(component, seen.freqs, power[:, positions])
    if not noise.any():
        return None
    return theta, seen.less(noise[:, :, None] * np.eye(len(power.T), dtype=complex))


def _envelope(
    colored: Colored, freqs: FloatArray, power: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Gauss-Newton steps on the log spectrum, with weights that keep the curve under the peaks."""
    channels = power.shape[1]
    rows = colored.start(np.exp(np.log(power).mean(axis=0))).reshape(channels, -1)
    own = np.arange(channels)
    for _ in range(_STEPS):
        spectrum = colored.spectrum(rows.ravel(), freqs)
        curve = spectrum.density[:, own, own].real.T
        slopes = 2 * spectrum.gains.reshape(len(freqs), channels, -1)
        slopes = slopes.swapaxes(0, 1) / curve[:, :, None]
        slopes[:, :, 0] *= rows[:, :1]  # the size moves by its logarithm
        excess = np.log(power.T / curve)
        weighted = slopes.swapaxes(1, 2) * np.where(excess > 0, _ABOVE, 1)[:, None]
        ridge = 0.02 * np.diag(np.arange(rows.shape[1]) > 0)
        pull = weighted @ excess[:, :, None] - ridge @ rows[:, :, None]
        step = np.clip(np.linalg.solve(weighted @ slopes + ridge, pull)[:, :, 0], -1, 1)
        rows[:, 0] *= np.exp(step[:, 0])
        rows[:, 1:] += step[:, 1:]
    rows[:, 0] *= np.sqrt(_SHARE)
    return rows.ravel(), colored.spectrum(rows.ravel(), freqs).density[:, own, own].real
