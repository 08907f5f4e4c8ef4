"""The paper's two VAR examples, and three more on which estimators behave differently."""

from typing import Any

from smkem._process import NoisyVARProcess

SAMPLING_RATE = 200.0


def reference_systems() -> dict[str, NoisyVARProcess]:
    """Five two-channel systems, sampled at 200 Hz, in which Y drives X and X does not drive Y.

    Returns
    -------
    dict of NoisyVARProcess
        ``"paper AR(1)"`` and ``"paper AR(2)"`` are the paper's examples, with heavy noise on the
        driver. ``"correlated"`` has correlated innovations, ``"oscillator"`` has a sharp spectral
        peak, and ``"clean"`` is ``"correlated"`` without noise.
    """
    correlated = [[[0.8, 0.16], [0, 0.9]], [[-0.5, -0.2], [0, -0.5]]], [[0.7, 0.4], [0.4, 1]]
    parameters: dict[str, tuple[Any, Any, Any]] = {
        "paper AR(1)": ([[[0.4, 0.6], [0, 0.9]]], [0.04, 1], [0.04, 6.25]),
        "paper AR(2)": ([[[0.4, 0.6], [0, 0.4]], [[0, 0], [0, 0.5]]], [0.04, 1], [0.04, 6.25]),
        "correlated": (*correlated, [0.3434, 1.0417]),
        "oscillator": (
            [[[0.55, 0.25], [0, 0.55]], [[-0.8, 0], [0, -0.8]]],
            [1, 1],
            [0.575, 3.0638],
        ),
        "clean": (*correlated, [0, 0]),
    }
    return {
        name: NoisyVARProcess(*values, names=["X", "Y"], fs=SAMPLING_RATE)
        for name, values in parameters.items()
    }
