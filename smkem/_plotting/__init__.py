"""Labelled tables in, figures out. Matplotlib is imported when the first figure is drawn."""

from smkem._plotting.dynamics import plot_convergence, plot_denoised, plot_residuals
from smkem._plotting.network import plot_network
from smkem._plotting.panels import plain_text
from smkem._plotting.sensitivity import plot_noise_effects
from smkem._plotting.spectra import plot_coherence, plot_granger, plot_noise, plot_power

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
