"""The test that a link passes nothing within a band of frequency.

A link's spectrum is zero where the Fourier transform of its coefficients is. The sequences over its
lags that have most of their power in the band (Slepian, 1978) span what that transform can be
there, so Wald's test that the coefficients have nothing along them is a test of the whole band.
For a narrow band it becomes Breitung and Candelon's (2006) test of one frequency.
"""

import numpy as np
from scipy import linalg, stats

from smkem._estimation.fit import Fit
from smkem._types import FloatArray, Sides


def slepian_sequences(lags: int, low: float, high: float) -> FloatArray:
    """As rows: those with over half their power in the band, and at least two."""
    gaps = np.subtract.outer(range(lags), range(lags))
    shares, sequences = np.linalg.eigh(
        2 * high * np.sinc(2 * high * gaps) - 2 * low * np.sinc(2 * low * gaps)
    )
    return np.asarray(sequences.T[-max(int(np.sum(shares > 0.5)), 2) :])


def band_pvalues(edges: FloatArray, fitted: Fit, lags: int, links: list[Sides]) -> list[FloatArray]:
    """For each link, by band. ``edges`` are in cycles per observation."""
    found = []
    bases = [slepian_sequences(lags, low, high) for low, high in np.sort(edges)]
    for caused, causing in links:
        own = fitted.structure.link_positions(caused, causing, lags)
        pvalues = []
        for basis in bases:
            along = np.kron(basis, np.eye(len(caused) * len(causing)))
            cov = along @ fitted.fisher_covariance[np.ix_(own, own)] @ along.T
            # Coefficients that are held at zero leave it singular.
            inverse, df = linalg.pinvh(cov, return_rank=True)
            values = along @ fitted.theta[own]
            pvalues.append(
                stats.chi2.sf(fitted.sims_factor * values @ inverse @ values, max(df, 1))
            )
        found.append(np.array(pvalues))
    return found
