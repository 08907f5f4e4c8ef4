"""A system's links by frequency, as an object of mne-connectivity."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smkem._checks import choice
from smkem._process.process import NoisyVARProcess


def spectral_connectivity(
    process: NoisyVARProcess, freqs: ArrayLike | None, method: str, trials: int, **options: Any
) -> Any:
    """The causing channels become the seeds, and the caused ones the targets."""
    measures = {
        "gc": process.granger_spectrum,
        "pdc": process.partial_directed_coherence,
        "dtf": process.directed_transfer_function,
    }
    choice(method, "method", measures)
    if {"causing", "caused", "periods"} & set(options):
        raise ValueError("to_mne exports every pair of channels, by frequency.")
    try:
        from mne_connectivity import SpectralConnectivity
    except ImportError as error:
        raise ImportError(
            "to_mne needs mne-connectivity. Install it with: pip install 'smkem[connectivity]'"
        ) from error

    table, names = measures[method](freqs, **options), process.names  # type: ignore[operator]
    if table.columns.empty:
        raise ValueError("There is one channel, so there are no links to export.")
    table = table.dropna(how="all")  # frequencies outside the fit's band
    if table.empty:
        raise ValueError("None of these frequencies lies in the band of the fit.")
    seeds, targets = (np.array(codes, dtype=int) for codes in table.columns.codes)
    return SpectralConnectivity(
        np.array(table).T,
        freqs=table.index.to_numpy(dtype=float).tolist(),
        n_nodes=len(names),
        names=[str(name) for name in names],
        indices=(seeds, targets),
        method=method,
        spec_method="smkem",
        n_epochs_used=trials,
    )
