import numpy as np
import pytest

from smkem import NoisyVARProcess


def chain_of(channels):
    """Oscillators of which each drives the next, with its data."""
    coefs = np.array(
        [
            np.diag(1.6 * np.cos(np.linspace(0.5, 2, channels))) + 0.2 * np.eye(channels, k=-1),
            -0.64 * np.eye(channels),
        ]
    )
    system = NoisyVARProcess(coefs, np.ones(channels), np.linspace(0.5, 2, channels))
    return system, system.simulate(100, 40, rng=0)


@pytest.fixture(scope="session")
def small_network():
    return chain_of(7)


@pytest.fixture(scope="session")
def network():
    return chain_of(11)
