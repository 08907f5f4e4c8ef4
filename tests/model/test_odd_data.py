"""Whatever the data and the options, a fit gives finite results or an error in our own words."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from smkem import NoisyVAR

FAULTS = {
    "none": lambda y, rng: y,
    "ties": lambda y, rng: y.round(),
    "sparse counts": lambda y, rng: 1.0 * rng.poisson(0.03, y.shape),
    "gaps": lambda y, rng: np.where(rng.random(y.shape) < 0.1, np.nan, y),
    "half zero": lambda y, rng: y * (np.arange(y.shape[1])[:, None] > y.shape[1] / 2),
    "nearly a copy": lambda y, rng: np.dstack([y, y[..., 0] + 1e-5 * rng.normal(size=y.shape[:2])]),
    "explosive": lambda y, rng: signal.lfilter([1], [1, -1.05], y, axis=1),
    "code": lambda y, rng: np.where(rng.random(y.shape) < 0.005, -9999, y),
}
OPTIONS = [
    {},
    {"order": 1},
    {"max_noise": 0.2},
    {"max_noise": 0},
    {"order": 2, "noise": "flexible"},
]


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.sampled_from([(1, 15), (1, 90), (12, 8), (4, 40)]),
    st.integers(1, 2),
    st.sampled_from(list(FAULTS)),
    st.sampled_from([1e-9, 1.0, 1e9]),
    st.sampled_from(OPTIONS),
    st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_an_answer_or_a_refusal(shape, channels, fault, scale, options, seed):
    rng = np.random.default_rng(seed)
    values = signal.lfilter([1], [1, -0.6], rng.normal(size=(*shape, channels)), axis=1)
    try:
        results = NoisyVAR(scale * FAULTS[fault](values, rng), **options).fit(maxiter=60)
        table = results.granger(sensitivity=False)
    except ValueError as error:
        trace = error.__traceback__
        while trace.tb_next:
            trace = trace.tb_next
        is_ours = trace.tb_frame.f_globals["__name__"].startswith("smkem")
        if isinstance(error, np.linalg.LinAlgError) or not is_ours:
            raise
    else:
        assert np.isfinite(results.params).all()
        assert np.isfinite(table[["gc", "pvalue"]].to_numpy(dtype=float)).all()
