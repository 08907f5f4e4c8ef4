"""Random resonant systems in which y2 drives y1, and the faults that real recordings have."""

import numpy as np
from scipy import signal

import smkem

DESIGNS = {"trials": (40, 100), "series": (1, 4000)}


def resonant_system(rng):
    """A VAR(2) whose channels each resonate, and in which y1 does not drive y2."""
    radius, frequency = rng.uniform(0.7, 0.92, 2), rng.uniform(0.08, 0.3, 2)
    coefs = np.array([np.diag(2 * radius * np.cos(2 * np.pi * frequency)), -np.diag(radius**2)])
    angle = rng.uniform(0, 2 * np.pi)
    coefs[:, 0, 1] = rng.uniform(0.25, 0.5) * np.array([np.cos(angle), np.sin(angle)])
    return smkem.NoisyVARProcess(coefs, [1, 1])


def white(shape, rng):
    return rng.normal(size=shape)


def autoregressive(shape, rng):
    pole, warm = rng.uniform(0.5, 0.9), 100
    shocks = rng.normal(size=(shape[0], shape[1] + warm, shape[2]))
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], shocks, axis=1)[:, warm:]


def pink(shape, rng):
    """Power as 1/f, cut from a stretch four times as long so that its ends do not join."""
    length = 4 * shape[1]
    gain = np.r_[0, np.fft.rfftfreq(length)[1:] ** -0.5][:, None]
    waves = np.fft.rfft(rng.normal(size=(shape[0], length, shape[2])), axis=1) * gain
    values = np.fft.irfft(waves, length, axis=1)[:, : shape[1]]
    return values / values.std(axis=(0, 1))


def shared(own):
    """Half of each channel's noise is one white source."""

    def noise(shape, rng):
        return (own(shape, rng) + rng.normal(size=(*shape[:2], 1))) / np.sqrt(2)

    return noise


NOISES = {
    "white": white,
    "AR(1)": autoregressive,
    "pink": pink,
    "shared": shared(white),
    "pink and shared": shared(pink),
}


def observe(system, shape, noise, rng):
    """Noise of 5% to 30% of the first signal's variance, and 30% to 100% of the second's."""
    trials, length = shape
    clean = system.simulate(length, trials, rng=rng).to_numpy().reshape(trials, length, 2)
    share = np.array([rng.uniform(0.05, 0.3), rng.uniform(0.3, 1)])
    return clean + noise(clean.shape, rng) * np.sqrt(share) * clean.std(axis=(0, 1))


def spikes(values, rng):
    """In 1% of the rows, 5 to 10 standard deviations on both channels."""
    hit = rng.random(values.shape[:2]) < 0.01
    sizes = rng.uniform(5, 10, hit.shape) * rng.choice([-1, 1], hit.shape)
    return values + (hit * sizes)[:, :, None] * values.std(axis=(0, 1))


def mains(values, rng):
    """A sinusoid with 10% to 100% of each channel's variance, and a small lag between them."""
    trials, length, _ = values.shape
    phase = rng.uniform(0, 2 * np.pi, (trials, 1, 1)) + np.array([0, rng.uniform(-0.5, 0.5)])
    wave = np.cos(2 * np.pi * rng.uniform(0.1, 0.47) * np.arange(length)[:, None] + phase)
    return values + wave * np.sqrt(2 * rng.uniform(0.1, 1, 2)) * values.std(axis=(0, 1))


def offsets(values, rng):
    """Related constants for each trial; one series is cut into 40 for them."""
    sizes = rng.normal(size=(len(values), 1, 1)) + 0.5 * rng.normal(size=(len(values), 1, 2))
    return values + sizes * values.std(axis=(0, 1))


def gains(values, rng):
    """A log-normal factor for each trial; along one series it jumps every 100 points."""
    pieces = values.reshape(-1, 100, 2)
    return (pieces * np.exp(0.7 * rng.normal(size=(len(pieces), 1, 1)))).reshape(values.shape)


def moving_variance(values, rng):
    """A log scale of standard deviation 0.6 that moves over some 50 points."""
    shocks = rng.normal(size=(len(values), values.shape[1] + 300, 1))
    level = signal.lfilter([1], np.convolve([1, -0.96], [1, -0.96]), shocks, axis=1)[:, 300:]
    return values * np.exp(0.6 * level / level.std())


def filtered(system, shape, noise, kind, rng):
    """Zero-phase Butterworth of order 4, before the trials are cut; and the band left flat."""
    cutoff = rng.uniform(0.33, 0.42) if kind == "lowpass" else rng.uniform(0.02, 0.05)
    sos = signal.butter(4, cutoff, kind, fs=1, output="sos")
    values = observe(system, (shape[0], shape[1] + 600), noise, rng)
    # Within these edges the filter changes the power by less than 2%.
    edge = np.arctan(np.tan(np.pi * cutoff) * (0.56 if kind == "lowpass" else 1 / 0.56)) / np.pi
    band = (0, edge) if kind == "lowpass" else (edge, 0.5)
    return signal.sosfiltfilt(sos, values, axis=1)[:, 300:-300], band


def spectrum_error(estimate, system):
    """RMS error of the real link's spectrum over its RMS, wherever the estimate has values."""
    seen = estimate.notna().to_numpy()
    truth = system.granger_spectrum(estimate.index)["y2", "y1"].to_numpy()[seen]
    return float(np.linalg.norm(estimate.to_numpy()[seen] - truth) / np.linalg.norm(truth))
