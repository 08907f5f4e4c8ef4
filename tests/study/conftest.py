import matplotlib.pyplot as plt
import pytest

import smkem


@pytest.fixture(scope="session")
def system():
    """V1 drives V4 around 40 Hz."""

    def make(link=0.3, noise=1.0):
        coefs = [[[0.55, link], [0, 0.55]], [[-0.8, 0], [0, -0.8]]]
        variances = [0.15 * noise, 0.75 * noise]
        return smkem.NoisyVARProcess(coefs, [1, 1], variances, names=["V4", "V1"], fs=200)

    return make


@pytest.fixture(scope="session")
def fit():
    def fitted(data, order=2, fs=200, **options):
        return smkem.NoisyVAR(data, order, fs=fs, **options).fit()

    return fitted


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
