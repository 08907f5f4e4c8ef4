"""The spectral likelihood's score as a sum over time, for a sandwich that keeps to the band.

With ``u`` the data in the band, whitened by the fitted spectrum, the score is a quadratic form in
``u``: a sum over pairs of times. Give each pair to the block that holds its later time. The blocks'
sums are then nearly uncorrelated, as the exact likelihood's scores are, whatever the variance does.
"""

from itertools import pairwise

import numpy as np
from scipy import fft
from scipy.signal.windows import tukey

from smkem._components.structure import Parameters
from smkem._constants import BLOCK_TAPER, CYCLES_PER_BLOCK, FEWEST_BLOCKS
from smkem._likelihood.information import adjoint
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._types import FloatArray

# Longer segments are cut, since the work for each block grows with its segment.
_LONGEST = 1024


def outer_product(likelihood: SpectralLikelihood, parameters: Parameters) -> FloatArray:
    """An estimate of the covariance of the score by ``theta``."""
    frequencies, recording = likelihood.frequencies, likelihood.recording
    (low, high), size = frequencies.edges, parameters.structure.size
    sample = likelihood.sample_for()
    products, counted, all_blocks = np.zeros((size, size)), 0.0, 0
    for group in likelihood.segments.read(int(_LONGEST / (2 * (high - low))))[0]:
        count, length, channels = group.shape
        used = frequencies.used(fft.rfftfreq(length), length)
        if not used.any():
            continue
        sinusoids = frequencies.regressors(length)
        rest = group - sinusoids @ (np.linalg.pinv(sinusoids, 1e-6) @ group)
        taper = tukey(length + 2, BLOCK_TAPER)[1:-1]
        spectra = sample.spectra(parameters, fft.rfftfreq(length)[used])
        values, vectors = np.linalg.eigh(spectra.density)
        whiten = (vectors / np.sqrt(values)[:, None]) @ adjoint(vectors)
        waves = fft.rfft(rest * taper[:, None], axis=1)
        waves[:, used] = np.einsum("fij,nfj->nfi", whiten, waves[:, used])
        white = fft.irfft(waves * used[:, None], length, axis=1)

        blocks = max(int(length * (high - low) / CYCLES_PER_BLOCK), 1)
        edges = np.linspace(0, length, blocks + 1).astype(int)
        scores = np.empty((count, blocks, size))
        for piece, score in zip(white, scores, strict=True):
            earlier = np.zeros((used.sum(), channels, 1), complex)
            for block, (start, stop) in enumerate(pairwise(edges)):
                alone = np.pad(piece[start:stop], ((start, length - stop), (0, 0)))
                own = whiten @ fft.rfft(alone, axis=0)[used, :, None]
                pairs = own @ adjoint(earlier + own / 2)
                score[block] = spectra.gradient(pairs + adjoint(pairs))
                earlier += own
        # Each block is expected to hold its share of the taper's weight.
        shares = np.add.reduceat(taper**2, edges[:-1]) / (taper**2).sum()
        scores -= shares[:, None] * scores.sum(axis=1).mean(axis=0)
        # As in the periodogram, a tapered segment counts for less than its length.
        weight = (taper**2).sum() ** 2 / (length * (taper**4).sum())
        scores = scores.reshape(-1, size) * weight / (taper**2).sum()
        products += scores.T @ scores
        counted += 2 * count * used.sum() * weight
        all_blocks += count * blocks
    if all_blocks < FEWEST_BLOCKS:
        raise ValueError(
            f"Robust standard errors need {FEWEST_BLOCKS} blocks of time that each hold several "
            f"cycles of the band, and the data have {all_blocks}. Use cov_type='approx'."
        )
    return np.asarray(products * sample.nobs / counted / recording.trial_weight**2)
