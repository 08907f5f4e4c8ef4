"""The derivatives behind the bands, against differences of statsmodels' responses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tsa.vector_ar.var_model import ma_rep

from smkem._inference import impulse

RNG = np.random.default_rng(0)
COEFS, ROOT = 0.2 * RNG.normal(size=(2, 3, 3)), np.tril(RNG.normal(size=(3, 3))) + 2 * np.eye(3)


def shares(coefs, root):
    parts = ((ma_rep(coefs, 5) @ root) ** 2).cumsum(axis=0)
    return parts / parts.sum(axis=2, keepdims=True)


@pytest.mark.parametrize(
    ("found", "function"),
    [
        (impulse.responses(COEFS, ROOT, 5, orth=False), lambda a, _: ma_rep(a, 5)),
        (impulse.responses(COEFS, ROOT, 5, orth=True), lambda a, root: ma_rep(a, 5) @ root),
        (impulse.long_run(COEFS, ROOT, orth=False), lambda a, _: ma_rep(a, 200).sum(0)),
        (impulse.long_run(COEFS, ROOT, orth=True), lambda a, root: ma_rep(a, 200).sum(0) @ root),
        (impulse.variance_shares(impulse.responses(COEFS, ROOT, 5, orth=True)), shares),
    ],
)
def test_values_and_slopes(found, function):
    def flat(x):
        return function(x[:18].reshape(2, 3, 3), x[18:].reshape(3, 3)).ravel()

    point = np.append(COEFS, ROOT)
    assert_allclose(found.value.ravel(), flat(point), atol=1e-12)
    numeric = approx_fprime(point, flat, centered=True)
    assert_allclose(found.slopes.reshape(-1, 27), numeric, atol=1e-6)


def test_a_parameter_without_a_variance_spoils_only_what_uses_it():
    cov = np.eye(27)
    cov[-1] = cov[:, -1] = np.nan
    errors = impulse.responses(COEFS, ROOT, 2, orth=True).stderr(cov)
    assert np.isnan(errors[1:, :, 2]).all()
    assert np.isfinite(errors[:, :, :2]).all()
