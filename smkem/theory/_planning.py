"""How much causality a level of noise would invent and hide, before any data is taken."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._checks import channel_positions
from smkem._parallel import progress_bar
from smkem._process import NoisyVARProcess
from smkem._process.checks import real_array
from smkem._spectral import stationary_cov
from smkem._types import Channels, FloatArray
from smkem.theory._exact import require_process

# Granger causality below this is the rounding error of a link that is absent.
_ABSENT = 1e-12


def noise_effects(
    process: NoisyVARProcess,
    levels: ArrayLike = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10),
    *,
    channels: Channels | None = None,
    conditional: bool = True,
    progress: bool | None = None,
) -> pd.DataFrame:
    """What an analysis that ignores noise would find, with unlimited data, at each noise level.

    Parameters
    ----------
    process : NoisyVARProcess
        The signal. Its own ``noise_cov`` is set aside in favour of ``levels``.
    levels : array_like
        Variances of the noise, as multiples of each channel's signal variance.
    channels : name or list, optional
        The channels that get the noise; all by default.
    conditional : bool
        As in `NoisyVARProcess.granger`.
    progress : bool, optional
        Whether to show a progress bar; by default on a terminal, if the work is long.

    Returns
    -------
    DataFrame
        Indexed by (``level``, ``causing``, ``caused``). ``true_gc`` and ``observed_gc`` are the
        Granger causality of the signal and of the noisy series. ``false_gc`` is what the noise
        adds, ``lost_gc`` is what it takes away, and ``lost_share`` is that as a share of the truth
        (NaN for an absent link). ``true_peak`` and ``observed_peak`` are the spectra's maxima.

    See Also
    --------
    smkem.plot_noise_effects : Draws this table.
    """
    require_process(process)
    ratios = np.unique(real_array(levels, "levels"))
    if ratios.size == 0 or ratios[0] < 0:
        raise ValueError("levels must hold at least one ratio of variances, and none negative.")
    names = process.names
    if len(names) < 2:
        raise ValueError("process has one channel, so no links; give a system of two or more.")
    noisy = channel_positions(names, names if channels is None else channels, "channels")
    variances = _signal_variances(process) * np.isin(np.arange(len(names)), noisy)

    true_gc = process.granger(conditional=conditional)["gc"].mask(lambda gc: gc < _ABSENT, 0)
    true_peak = process.granger_spectrum(conditional=conditional).max()
    tables = []
    with progress_bar("Noise levels", len(ratios), progress) as bar:
        for ratio in ratios:
            noise = ratio * variances
            observed = NoisyVARProcess(
                process.coefs, process.sigma_u, noise, names=names
            ).observed()
            observed_gc = observed.granger(conditional=conditional)["gc"]
            change = (observed_gc - true_gc).mask(lambda gc: gc.abs() < _ABSENT, 0)
            lost_gc = change.clip(upper=0).abs()
            columns = {
                "true_gc": true_gc,
                "observed_gc": observed_gc,
                "false_gc": change.clip(lower=0),
                "lost_gc": lost_gc,
                "lost_share": lost_gc / true_gc.where(true_gc > 0),
                "true_peak": true_peak,
                "observed_peak": observed.granger_spectrum(conditional=conditional).max(),
            }
            tables.append(pd.DataFrame(columns))
            bar.update()
    return pd.concat(tables, keys=ratios, names=["level"])


def _signal_variances(process: NoisyVARProcess) -> FloatArray:
    form = process._system.form
    state_cov = stationary_cov(form.transition, form.gain @ form.cov @ form.gain.T)
    return state_cov.diagonal()[: form.k] * form.scale**2
