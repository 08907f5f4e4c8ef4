"""Fit a recording and gather all that the report, the tables and the terminal show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd
from joblib import parallel_config

from smkem._io.reading import FileData
from smkem._io.reading.options import find_names
from smkem._model import NoisyVAR, NoisyVARResults
from smkem._model.answers import GrangerBands, GrangerSummary
from smkem._report.advice import reworded

# Bands take a long chain of likelihoods, whose length and cost both grow with the parameters.
_MAX_PARAMETERS_FOR_BANDS = 100


@dataclass(frozen=True)
class FitOptions:
    """The command line's options of the same names."""

    order: int | None = None
    trend: str = "c"
    noiseless: Sequence[str] = ()
    shared_noise: bool = False
    remove_evoked: bool = False
    maxiter: int | None = None
    test: str | None = None
    alpha: float = 0.05
    bands: bool | None = None
    draws: int | None = None
    seed: int = 0
    jobs: int | None = None


@dataclass(frozen=True)
class Analysis:
    results: NoisyVARResults
    options: FitOptions
    verdicts: GrangerSummary
    bands: GrangerBands | None
    """None if they were not drawn, and ``bands_note`` then says why."""
    bands_note: str

    @property
    def links(self) -> pd.DataFrame:
        return self.verdicts.table

    @property
    def plain_spectrum(self) -> pd.DataFrame | None:
        """None if the plain VAR is unstable or cannot be fitted."""
        if self.links["plain_gc"].isna().all():
            return None
        return self.results.plain_process.granger_spectrum()


def analyse(recording: FileData, options: FitOptions) -> Analysis:
    names = recording.names
    noiseless = [names[i] for i in find_names(options.noiseless, names, "--noiseless")]
    try:
        model = NoisyVAR(
            recording.endog,
            options.order,
            fs=recording.fs,
            trend=options.trend,
            exog=recording.exog,
            noise_cov_type="unstructured" if options.shared_noise else "diagonal",
            noiseless=noiseless,
            remove_evoked=options.remove_evoked,
        )
    except ValueError as error:
        raise ValueError(reworded(str(error))) from error
    with parallel_config(n_jobs=options.jobs):
        results = model.fit() if options.maxiter is None else model.fit(maxiter=options.maxiter)
        verdicts = results.granger_summary(kind=options.test, alpha=options.alpha, rng=options.seed)
        bands, bands_note = _bands(results, options)
    # The fit's doubts are shown as warnings, and need not be repeated below the verdicts.
    warned = set(results.diagnostics()["message"])
    remarks = tuple(reworded(note) for note in verdicts.notes if note not in warned)
    return Analysis(results, options, replace(verdicts, notes=remarks), bands, bands_note)


def _bands(results: NoisyVARResults, options: FitOptions) -> tuple[GrangerBands | None, str]:
    if options.bands is False:
        return None, "Bands were not drawn, as asked."
    asked = options.bands or options.draws is not None
    if not asked and len(results.params) > _MAX_PARAMETERS_FOR_BANDS:
        return None, (
            f"Bands were not drawn, because they are slow for {len(results.params)} parameters; "
            "--bands draws them anyway."
        )
    bands = results.granger_bands(alpha=options.alpha, draws=options.draws, rng=options.seed)
    rough = "" if bands.converged else " These bands are rough: their draws did not converge."
    return bands, f"Shading marks a {100 * (1 - options.alpha):g}% band at each frequency.{rough}"
