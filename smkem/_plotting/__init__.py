"""Labelled tables in, figures out. Matplotlib is imported when the first figure is drawn."""

from smkem._plotting.checks import plot_convergence, plot_residuals
from smkem._plotting.network import plot_network
from smkem._plotting.noise_effects import plot_noise_effects
from smkem._plotting.series import plot_denoised
from smkem._plotting.spectra import plot_coherence, plot_granger, plot_noise, plot_power
from smkem._plotting.style import plain_text

__all__ = [
    "plain_text",
    "plot_coherence",
    "plot_convergence",
    "plot_denoised",
    "plot_granger",
    "plot_network",
    "plot_noise",
    "plot_noise_effects",
    "plot_power",
    "plot_residuals",
]
