"""The model as one joint Gaussian, sharing no code with the package."""

import numpy as np


def signal_covariance(coefs, sigma, length):
    """Covariance of (x[0], ..., x[length - 1]); complex input is carried through."""
    order, k, _ = coefs.shape
    states = order * k
    dtype = np.result_type(coefs, sigma)
    transition = np.eye(states, k=-k, dtype=dtype)
    transition[:k] = np.hstack(list(coefs))
    shock = np.zeros((states, states), dtype)
    shock[:k, :k] = sigma
    system = np.eye(states**2) - np.kron(transition, transition)
    lagged = np.linalg.solve(system, shock.ravel()).reshape(states, states)
    blocks = []
    for _ in range(length):
        blocks.append(lagged[:k, :k])
        lagged = transition @ lagged
    times = range(length)
    return np.block([[blocks[s - t] if s >= t else blocks[t - s].T for t in times] for s in times])


def _joint(trial, coefs, sigma, noise):
    signal = signal_covariance(coefs, sigma, len(trial))
    seen = ~np.isnan(trial.ravel())
    total = signal + np.kron(np.eye(len(trial)), noise)
    return signal, seen, total[np.ix_(seen, seen)]


def loglike(centred_trials, coefs, sigma, noise):
    total = 0
    for trial in centred_trials:
        _, seen, cov = _joint(trial, coefs, sigma, noise)
        values = trial.ravel()[seen]
        sign, size = np.linalg.slogdet(cov)
        quadratic = values @ np.linalg.solve(cov, values)
        total -= (len(values) * np.log(2 * np.pi) + size + np.log(sign) + quadratic) / 2
    return total


def smooth(centred, coefs, sigma, noise):
    """Mean and covariance of the whole signal given one trial."""
    signal, seen, cov = _joint(centred, coefs, sigma, noise)
    weights = np.linalg.solve(cov, signal[seen]).T
    mean = weights @ centred.ravel()[seen]
    return mean.reshape(centred.shape), signal - weights @ signal[seen]


def random_system(rng, channels, order, radius=0.8):
    """Stable coefficients, an innovation covariance and a noise covariance."""
    coefs = rng.normal(size=(order, channels, channels))
    transition = np.eye(order * channels, k=-channels)
    transition[:channels] = np.hstack(list(coefs))
    shrink = radius / np.abs(np.linalg.eigvals(transition)).max()
    coefs *= shrink ** np.arange(1, order + 1)[:, None, None]
    roots = rng.normal(size=(2, channels, channels + 2))
    sigma, noise = roots @ roots.transpose(0, 2, 1) / (channels + 2)
    return coefs, sigma, noise
