"""The likelihood's derivatives by the user's parameters, and the covariances made of them.

Fixed parameters, and variances at zero, have no covariance.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import fft
from scipy.signal.windows import tukey

from smkem._components.structure import Parameters
from smkem._constants import CYCLES_PER_BLOCK, MANY_TRIALS, TAPER_RISE
from smkem._estimation.differences import jacobian
from smkem._estimation.fit import Fit, invert_information
from smkem._likelihood.information import adjoint
from smkem._likelihood.kalman import signals
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._selection.setup import Setup
from smkem._types import BoolArray, FloatArray

_SANDWICH = "a sandwich of the observed information matrix and the outer product of gradients"
COV_TYPES = {
    "approx": "the Hessian of the objective, by differences of the exact score",
    "oim": "Harvey's observed information matrix",
    "opg": "the outer product of gradients",
    "robust": _SANDWICH,
    "robust_oim": _SANDWICH,
    "robust_approx": "a sandwich of the Hessian and the outer product of gradients",
    "cluster": "a sandwich of the Hessian and the outer product of each trial's gradient",
    "none": "nothing: they were not computed",
}
_MAX_DERIVATIVE_ELEMENTS = 200_000_000
# Longer segments are cut, since the work for each block grows with its segment.
_LONGEST = 1024


def covariance(
    setup: Setup, params: FloatArray, free: BoolArray, fitted: Fit | None, cov_type: str
) -> FloatArray:
    """``fitted`` is None unless the parameters were estimated on this data."""
    mapping, result = setup.map, np.full((len(params),) * 2, np.nan)
    free = free & np.isnan(setup.exact.held(setup.structure))[mapping.positions]
    both = np.ix_(free, free)
    if cov_type in ("approx", "robust_approx") and fitted is not None:
        of_theta = _of_theta(setup, fitted)
        if cov_type == "robust_approx":
            of_theta = _sandwich(setup, params, fitted, of_theta)
        ordered = of_theta[np.ix_(mapping.positions, mapping.positions)]
        slopes = mapping.slopes(fitted.theta)
        # The delta method would call a variance of zero certain.
        size = np.abs(fitted.theta[mapping.positions])
        slopes[mapping.squared & (size < 0.05 * np.sqrt(ordered.diagonal()))] = np.nan
        result[both] = (ordered * np.outer(slopes, slopes))[both]
        return result
    if setup.is_filtered:
        raise ValueError(
            f"Standard errors of the kind {cov_type!r} come from the exact likelihood, which "
            "cannot leave frequencies out. With a band, use fit() with cov_type='approx' or "
            "'robust_approx'."
        )
    if cov_type == "cluster":
        return _clustered(setup, params, covariance(setup, params, free, fitted, "approx"))
    method = cov_type.removeprefix("robust_").replace("robust", "oim")
    inverse = invert_information(information(setup, params, method)[both])
    if cov_type.startswith("robust"):
        inverse = inverse @ information(setup, params, "opg")[both] @ inverse
    result[both] = inverse / setup.recording.distinct_share
    return result


def _sandwich(setup: Setup, params: FloatArray, fitted: Fit, usual: FloatArray) -> FloatArray:
    """The filling has the penalty too, so that it matches the Hessian where the model is right."""
    if isinstance(fitted.likelihood, SpectralLikelihood):
        filling = _spectral_outer_product(fitted.likelihood, fitted.parameters)
    else:
        scores = score_obs(setup, params) * setup.map.slopes(fitted.theta)
        scores = scores[:, setup.map.inverse_positions]
        filling = setup.recording.distinct_share * scores.T @ scores
    if fitted.structure.penalty is not None:
        filling += np.diag(fitted.structure.penalty.curvature(fitted.theta))
    return _around(filling, usual, fitted.structure.free & np.isfinite(usual.diagonal()))


def _clustered(setup: Setup, params: FloatArray, usual: FloatArray) -> FloatArray:
    """Liang and Zeger's sandwich, with the factor G / (G - 1) for G trials."""
    lengths = setup.recording.lengths
    if len(lengths) < 2:
        raise ValueError("cov_type='cluster' needs several trials or units, and there is one.")
    scores = np.add.reduceat(score_obs(setup, params), np.cumsum([0, *lengths[:-1]]))
    filling = len(lengths) * np.atleast_2d(np.cov(scores.T))
    return _around(filling, usual, np.isfinite(usual.diagonal()))


def _around(filling: FloatArray, usual: FloatArray, known: BoolArray) -> FloatArray:
    both, result = np.ix_(known, known), usual.copy()
    result[both] = usual[both] @ filling[both] @ usual[both]
    return result


def _of_theta(setup: Setup, fitted: Fit) -> FloatArray:
    """The spectral likelihood says nothing of the mean, which is independent of the rest."""
    cov, parameters, mean = fitted.covariance.copy(), fitted.parameters, setup.structure.mean_part
    unseen = ~fitted.structure.free
    cov[unseen, unseen] = np.nan
    if fitted.likelihood.name == "spectral" and mean.stop:
        information = setup.exact.statistics_for(parameters).information(fitted.point)
        cov[mean, mean] = invert_information(information[mean, mean])
    return cov


def loglikeobs(setup: Setup, params: FloatArray) -> FloatArray:
    recording = setup.recording
    output = signals.innovations(setup.parameters(params), setup.exact)
    units = [
        (~np.isnan(errors) * np.log(recording.row_scale(trial, 0, len(errors)))).sum(axis=1)
        for trial, errors in enumerate(output.errors)
    ]
    return np.asarray(
        np.concatenate(output.loglike) - recording.trial_weight * np.concatenate(units)
    )


def score(setup: Setup, params: FloatArray) -> FloatArray:
    theta = setup.map.off_zero(setup.parameters(params).theta)
    return setup.map.score(theta, setup.exact.expectations(setup.structure.at(theta)))


def score_obs(setup: Setup, params: FloatArray) -> FloatArray:
    return _differences(setup, partial(loglikeobs, setup), params, setup.dataset.nobs)


def information(setup: Setup, params: FloatArray, method: str) -> FloatArray:
    """The negative Hessian (``"approx"``), Harvey's (``"oim"``), or the scores' outer product."""
    if method == "opg":
        scores = score_obs(setup, params)
        return scores.T @ scores
    if method == "approx":
        hessian = _differences(setup, partial(score, setup), params, len(params))
        return -(hessian + hessian.T) / 2

    def moments(at: FloatArray) -> FloatArray:
        return signals.innovation_moments(setup.parameters(at), setup.exact)

    channels = setup.structure.channels
    changes = _differences(setup, moments, params, setup.dataset.nobs * channels * (channels + 1))
    whiten = np.linalg.inv(np.linalg.cholesky(moments(params)[:, :, 1:]))
    errors = np.einsum("tij,tjp->tip", whiten, changes[:, :, 0]).reshape(-1, len(params))
    covs = np.einsum("tij,tjkp,tlk->tilp", whiten, changes[:, :, 1:], whiten, optimize=True)
    covs = covs.reshape(-1, len(params))
    return np.asarray(errors.T @ errors + setup.recording.trial_weight * covs.T @ covs / 2)


def _differences(
    setup: Setup, function: Callable[[FloatArray], FloatArray], params: FloatArray, size: int
) -> FloatArray:
    """Derivatives of a function with ``size`` values, by steps that respect the units."""
    if size * len(params) > _MAX_DERIVATIVE_ELEMENTS:
        raise ValueError(
            "Derivatives at every observation would take too much memory for this data. Use "
            "cov_type='approx', whose cost does not grow with the data."
        )
    # Innovations can be far smaller than their channel, and the steps must be smaller still.
    parameters, mapping = setup.parameters(params), setup.map
    innovations = parameters.loadings @ parameters.sigma @ parameters.loadings.T
    spread = np.sqrt((innovations + parameters.noise.obs_cov).diagonal().min())
    steps = 1e-5 * mapping.unit * np.where(mapping.squared, spread**2, spread)
    return jacobian(lambda x: function(x) if setup.is_valid(x) else None, params, steps)


def _spectral_outer_product(likelihood: SpectralLikelihood, parameters: Parameters) -> FloatArray:
    """The covariance of the spectral likelihood's score by ``theta``, as a sum over time.

    With ``u`` the data in the band, whitened by the fitted spectrum, the score is a quadratic form
    in ``u``: a sum over pairs of times. Give each pair to the block that holds its later time. The
    blocks' sums are then nearly uncorrelated, as the exact likelihood's scores are, whatever the
    variance does.
    """
    frequencies, recording = likelihood.frequencies, likelihood.recording
    (low, high), size = frequencies.edges, parameters.structure.size
    sufficient = likelihood.statistics_for()
    products, counted, all_blocks = np.zeros((size, size)), 0.0, 0
    for group in likelihood.segments.read(int(_LONGEST / (2 * (high - low))))[0]:
        count, length, channels = group.shape
        used = frequencies.used(fft.rfftfreq(length), length)
        if not used.any():
            continue
        sinusoids = frequencies.regressors(length)
        rest = group - sinusoids @ (np.linalg.pinv(sinusoids, 1e-6) @ group)
        taper = tukey(length + 2, 2 * TAPER_RISE)[1:-1]
        spectra = sufficient.spectra(parameters, fft.rfftfreq(length)[used])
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
    if all_blocks < MANY_TRIALS:
        raise ValueError(
            f"Robust standard errors need {MANY_TRIALS} blocks of time that each hold several "
            f"cycles of the band, and the data have {all_blocks}. Use cov_type='approx'."
        )
    return np.asarray(products * sufficient.nobs / counted / recording.trial_weight**2)
