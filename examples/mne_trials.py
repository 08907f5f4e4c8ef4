"""From MNE Epochs to a directed network. The epochs are simulated, so the truth is known.

Run it as ``python examples/mne_trials.py [FOLDER]``; the figures go into the folder.
"""

import sys
from pathlib import Path

import mne
import numpy as np

import smkem

# An alpha rhythm in V1 drives V4, which drives IT. V1 has the noisiest electrode.
fs, names = 100, ["V1", "V4", "IT"]
rhythm = 2 * 0.9 * np.cos(2 * np.pi * 10 / fs)
truth = smkem.NoisyVARProcess(
    [[[rhythm, 0, 0], [0.3, 0.7, 0], [0, 0.3, 0.5]], np.diag([-0.81, -0.5, -0.5])],
    sigma_u=[1, 1, 1],
    noise_cov=[4, 0.5, 0.5],
    names=names,
    fs=fs,
)
microvolts = truth.simulate(40, trials=120, rng=0).to_numpy().reshape(120, 40, 3)
microvolts = microvolts + 5 * np.hanning(40)[:, None]  # an evoked response
info = mne.create_info(names, fs, "seeg")
epochs = mne.EpochsArray(1e-6 * microvolts.transpose(0, 2, 1), info, verbose=False)

results = smkem.NoisyVAR(epochs, remove_evoked=True).fit()
print(results.granger_summary())
print("\nIn the alpha band, estimated and true:")
alpha = results.band_granger((8, 12)).to_frame().assign(truth=truth.band_granger((8, 12)))
print(alpha.round(3))

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "smkem-example")
folder.mkdir(parents=True, exist_ok=True)
bands = results.granger_bands(draws=200, rng=0)
results.plot_granger(bands, truth=truth).savefig(folder / "granger.png")
results.plot_network().savefig(folder / "network.png")
