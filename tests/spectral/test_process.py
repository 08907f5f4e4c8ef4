import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from smkem import NoisyVARProcess

GOOD = {"coefs": [[0.4, 0.6], [0, 0.9]], "sigma_u": [0.04, 1], "names": ["X", "Y"]}


def test_a_seed_gives_the_same_signal_with_and_without_noise():
    process = NoisyVARProcess(**GOOD, noise_cov=[[1, 0.5], [0.5, 4]])
    noise = process.simulate(500, 100, rng=1) - process.simulate(500, 100, noise=False, rng=1)
    assert noise.index.names == ["trial", "time"]
    assert_allclose(noise.cov(), process.noise_cov, atol=0.08)
    assert process.simulate(7, rng=1).index.equals(pd.RangeIndex(7))


def test_simulation_follows_the_units():
    units = np.array([1e-13, 1e9])
    plain = NoisyVARProcess(**GOOD, noise_cov=[1, 1])
    scaled = NoisyVARProcess(
        plain.coefs * units[:, None] / units, plain.sigma_u * units**2, units**2
    )
    assert_allclose(scaled.simulate(20, rng=0) / units, plain.simulate(20, rng=0))


def test_a_process_cannot_be_changed_through_its_arrays_and_pickles():
    coefs = np.array([GOOD["coefs"]])
    process = NoisyVARProcess(coefs, [0.04, 1])
    expected = process.granger_spectrum()
    coefs[:] = process.coefs[:] = 0
    assert_allclose(process.coefs[0], GOOD["coefs"])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(process)).granger_spectrum(), expected)


@pytest.mark.parametrize("names", [[3, 1], [("a", 1), ("a", 0)], ["b", 0]])
def test_any_hashable_names_a_channel(names):
    process = NoisyVARProcess(**GOOD | {"names": names})
    assert list(process.granger().index) == [tuple(names), tuple(names[::-1])]
    assert_allclose(process.granger(causing=names[1]), process.granger().iloc[1:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coefs": [[1, 0], [0, 0.5]]}, "unstable"),
        ({"coefs": [[[0.5, 0], [0, 0.5]], [[0.5, 0], [0, 0]]]}, "unstable"),
        ({"coefs": [0.5, 0.2]}, "coefs must have shape"),
        ({"coefs": [[0.5, "a"], [0, 0]]}, "coefs must be real"),
        ({"coefs": [[0.5j, 0], [0, 0]]}, "coefs must be real"),
        ({"sigma_u": [1, -1e-30]}, "channel 'Y' a negative variance"),
        ({"noise_cov": [-1, 1]}, "noise_cov gives channel 'X' a negative"),
        ({"sigma_u": [[1e-26, 2e-13], [2e-13, 1]]}, "positive semi-definite"),
        ({"sigma_u": [[0, 1e-9], [1e-9, 1]]}, "positive semi-definite"),
        ({"sigma_u": [[1, 0], [0.5, 1]]}, "symmetric"),
        ({"noise_cov": [1, 1, 1]}, "2 x 2"),
        ({"noise_cov": [1, np.inf]}, "finite"),
        ({"names": ["X", "X"]}, "distinct"),
        ({"names": "XY"}, "list of 2"),
        ({"fs": 0}, "fs must be"),
    ],
)
def test_bad_parameters_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        NoisyVARProcess(**GOOD | change)


@pytest.mark.parametrize(
    ("sizes", "argument"), [((0,), "nobs"), ((2.5,), "nobs"), ((5, 0), "trials")]
)
def test_bad_sizes_are_named(sizes, argument):
    with pytest.raises(ValueError, match=argument):
        NoisyVARProcess(**GOOD).simulate(*sizes)
