"""Files that released versions wrote open whole. They and their values are never rewritten."""

import inspect
import io
import json
import os
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from smkem import NoisyVARResults

SAVED = Path(__file__).parent / "saved"
FILES = sorted(SAVED.glob("*.npz"))
EXPECTED = {
    f"{table.stem}_{name}": values
    for table in SAVED.glob("format?.json")
    for name, values in json.loads(table.read_text()).items()
}
# Arguments that keep any method short.
BRIEF = {"draws": 40, "rng": 0, "maxlags": 1, "orders": [1], "shares": [0.2], "steps": 2}
BRIEF |= {"sensitivity": False, "maxiter": 20}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("name", sorted(EXPECTED))
def test_it_opens_and_survives_a_further_save(name, tmp_path):
    first, expected = NoisyVARResults.load(SAVED / f"{name}.npz"), EXPECTED[name]
    first.save(tmp_path / "again.npz")
    for results in (first, NoisyVARResults.load(tmp_path / "again.npz")):
        assert list(results.model.param_names) == expected["param_names"]
        assert_allclose(results.params, expected["params"], rtol=1e-12)
        assert results.llf == pytest.approx(expected["llf"], rel=1e-8)
        assert_allclose(results.bse, expected["bse"], rtol=0.01)
        assert_allclose(results.process.granger()["gc"], expected["gc"], rtol=1e-5)
        assert_allclose(results.noise_share, expected["noise_share"], rtol=1e-6)
        assert results.band == (expected["band"] and pytest.approx(expected["band"]))
        assert results.likelihood == expected["likelihood"]
        assert expected["used"].items() <= results.assumptions["used"].to_dict().items()
        if "spectrum" in expected:
            spectrum = results.granger_spectrum(expected["freqs"])
            assert_allclose(spectrum, expected["spectrum"], rtol=1e-5)
    if "masked" in expected:
        assert first.outliers["masked"].sum() == expected["masked"]
        assert first.granger()["pvalue"].notna().all()
    assert "Assumptions" in str(first.summary())


def arguments(results, file):
    """What the methods need, by the argument's name."""
    model, dataset = results.model, results._solution.setup.dataset
    causing, caused = results.names[:2]
    own_lag = list(model.param_names).index(f"L1.{caused}.{caused}")
    data = dataset.label(dataset.trials)
    rows = np.random.default_rng(0).normal(size=(100, len(model.names)))
    return {
        **dict.fromkeys(["params", "constrained"], results.params),
        "unconstrained": model.untransform_params(results.params),
        "constraints": {f"L1.{causing}.{caused}": 0},
        "r_matrix": np.eye(len(results.params))[own_lag],
        "endog": data if dataset.nobs > 1 else rows,
        "further rows": rows[:12] if model.n_trials == 1 else [rows[:12]],
        "band": np.multiply([0.1, 0.3], model.fs or 1),
        "trial": dataset.trial_labels[-1] if model.n_trials > 1 else None,
        "window": max(map(len, dataset.trials)),
        "model": model,
        "fname": file,
        "causing": causing,
        "caused": caused,
        "channel": model.names[-1],
        "criteria": "aic",
        "nsimulations": 2,
    }


def use(owner, name, values):
    member = getattr(owner, name)
    if not inspect.isroutine(member):
        return member
    given = {}
    for key, parameter in inspect.signature(member).parameters.items():
        is_needed = parameter.default is parameter.empty and "VAR" not in parameter.kind.name
        if key in BRIEF:
            given[key] = BRIEF[key]
        elif is_needed or key == "trial":
            given[key] = values[key]
    special = {
        "fix_params": {"params": values["constraints"]},
        "predict": {"trial": values["trial"]},
        "granger_bands": {"method": "normal"},
        "granger_by_band": {"freqs": values["band"]},
        "band_granger": {"freqs": values["band"]},
        "append": {"endog": values["further rows"]},
        "extend": {"endog": values["further rows"]},
    }
    return member(**given | special.get(name, {}))


def reasons_to_refuse(file, results):
    """Each is what a new fit of the same kind would say too."""
    reasons = {
        "is not supported: ": True,
        "needs the data, which remove_data": "without_data" in file.stem,
        "one series, and|after (the series'|a unit's) end|Only a single": results.n_trials > 1,
        "too few runs of|too many gaps": "aggregation" in results.assumptions.index,
        "Tests by unit need two": results.n_trials == 1,
        "cannot leave frequencies out": results.band is not None,
        "Fixed parameters belong|held these parameters fixed": results.fixed_params,
    }
    return "|".join(words for words, holds in reasons.items() if holds)


@pytest.mark.parametrize(
    "file",
    [pytest.param(f, marks=[pytest.mark.slow] * ("format1" not in f.stem)) for f in FILES],
    ids=lambda file: file.stem,
)
@pytest.mark.filterwarnings(
    "ignore::smkem.BoundaryWarning",
    "ignore::smkem.ConvergenceWarning",
    "ignore::smkem.WeakIdentificationWarning",
)
def test_every_public_name_answers(file, tmp_path):
    results = NoisyVARResults.load(file)
    values, faults = arguments(results, shutil.copy(file, tmp_path)), {}
    reasons = reasons_to_refuse(file, results)
    for owner in (results.model, results):
        names = [name for name in dir(owner) if not name.startswith("_")]
        for name in sorted(names, key=lambda name: name == "remove_data"):
            try:
                use(owner, name, values)
            except (ValueError, NotImplementedError) as error:
                if not re.search(reasons, str(error)):
                    faults[f"{type(owner).__name__}.{name}"] = error
            except ImportError:
                assert name == "to_mne"
            plt.close("all")
    assert faults == {}


def test_a_file_of_format_1_that_version_0_3_saved_again_is_whole():
    """That version wrote it in format 3, without the assumption that format 1 lacks."""
    saved, again = io.BytesIO(), io.BytesIO()
    NoisyVARResults.load(SAVED / "format1.npz").save(saved)
    arrays = dict(np.load(io.BytesIO(saved.getvalue())))
    description = json.loads(str(arrays["smkem"]))
    del description["assumptions"]["integration"]
    np.savez(again, **arrays | {"smkem": json.dumps(description)})
    assert "integration" in str(NoisyVARResults.load(io.BytesIO(again.getvalue())).summary())


def test_the_model_of_results_without_their_data_has_no_likelihood():
    results = NoisyVARResults.load(SAVED / "format3_default.npz")
    results.remove_data()
    for name in ("loglike", "loglikeobs", "score", "score_obs", "hessian", "fit"):
        with pytest.raises(ValueError, match="remove_data"):
            getattr(results.model, name)(results.params)


@pytest.mark.skipif(os.name != "posix", reason="needs modes, symbolic links and pipes")
class TestSavingOver:
    @pytest.fixture
    def results(self):
        return NoisyVARResults.load(SAVED / "format3_default.npz")

    @pytest.mark.parametrize("mode", [0o600, 0o664])
    @pytest.mark.parametrize("name", ["fit", "latest"])
    def test_a_file_keeps_its_mode_and_its_links(self, results, tmp_path, mode, name):
        file, link = tmp_path / "fit", tmp_path / "latest"
        file.write_text("old")
        file.chmod(mode)
        link.symlink_to("fit")
        results.save(tmp_path / name)
        assert (file.stat().st_mode & 0o777, link.is_symlink()) == (mode, True)
        assert NoisyVARResults.load(file).llf == results.llf
        assert sorted(tmp_path.iterdir()) == [file, link]

    def test_a_link_may_point_to_a_file_that_is_yet_to_be_written(self, results, tmp_path):
        (tmp_path / "latest").symlink_to("fit")
        results.save(tmp_path / "latest")
        assert NoisyVARResults.load(tmp_path / "fit").llf == results.llf

    def test_what_is_no_regular_file_is_left_alone(self, results, tmp_path):
        os.mkfifo(tmp_path / "pipe")
        (tmp_path / "latest").symlink_to("pipe")
        with pytest.raises(ValueError, match="latest is not a regular file"):
            results.save(tmp_path / "latest")
        assert (tmp_path / "pipe").is_fifo()
