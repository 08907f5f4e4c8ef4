"""Two conditions and two groups, on systems whose truth is known."""

import numpy as np
import pandas as pd
import pytest

import smkem

LINK, ABSENT = ("V1", "V4"), ("V4", "V1")


@pytest.fixture(scope="module")
def data(system):
    conditions = {"quiet": system(), "noisy": system(noise=4), "halved": system(link=0.15)}
    return {
        name: process.simulate(100, 60, rng=seed)
        for seed, (name, process) in enumerate(conditions.items())
    }


@pytest.fixture(scope="module")
def fits(data, fit):
    return {name: fit(trials) for name, trials in data.items()}


@pytest.fixture(scope="module")
def halved(fits):
    return smkem.compare(fits["quiet"], fits["halved"], labels=["rest", "_task"])


def test_more_noise_is_not_called_a_weaker_link(fits):
    result = smkem.compare(fits["quiet"], fits["noisy"])
    table = result.table
    assert (table["plain_pvalue_adj"] < 0.05).all()
    assert ((table["lower"] < 0) & (table["upper"] > 0)).all()
    assert set(table["verdict"]) == {"made up by noise"}
    assert result.noise["changed"].all()
    np.testing.assert_allclose(result.noise["variance_b"], [0.6, 3], rtol=0.2)
    assert "The noise changed in V4, V1" in " ".join(str(result).split())


def test_a_halved_link_is_found_overall_and_by_band(halved, fits, system):
    table = halved.table
    # The plain VAR's false link back to V1 moves with the real one.
    assert table["verdict"].to_dict() == {ABSENT: "made up by noise", LINK: "stronger in rest"}
    np.testing.assert_allclose(table["gc_b"], fits["halved"].granger()["gc"])
    truth = (system().granger() - system(link=0.15).granger())["gc"]
    assert truth.between(table["lower"], table["upper"]).all()
    assert (halved.noise["variance_pvalue_adj"] > 0.05).all()
    assert halved.notes[0].startswith("No channel's noise was found to differ, but its share")

    bands = halved.by_band({"theta": (4, 8), "gamma": (30, 50)})
    gamma = bands.loc[(*LINK, "gamma")]
    assert gamma["gc_a"] == pytest.approx(fits["quiet"].band_granger((30, 50))[LINK])
    truth = system().band_granger((30, 50)) - system(link=0.15).band_granger((30, 50))
    assert 0 < gamma["lower"] < truth[LINK] < gamma["upper"]
    alone = halved.by_band(periods=(1 / 30, 1 / 50)).loc[LINK]
    assert alone["pvalue"] == pytest.approx(gamma["pvalue"], rel=1e-3, abs=0)
    assert alone["pvalue_adj"] < gamma["pvalue_adj"]


def test_the_figure_marks_the_frequencies_that_differ(halved):
    spectrum = halved.spectrum()
    assert (spectrum["pvalue_adj"] >= spectrum["pvalue"]).all()
    assert spectrum.loc[ABSENT, "pvalue_adj"].min() > 0.05
    differs = spectrum.loc[LINK, "pvalue_adj"] <= 0.05
    assert differs.loc[35:45].all()
    figure = halved.plot()
    absent, real = figure.axes
    assert real.get_title() == "From V1 to V4"
    np.testing.assert_allclose(real.lines[1].get_ydata(), spectrum.loc[LINK, "gc_b"])
    np.testing.assert_array_equal(np.isfinite(real.lines[2].get_ydata()), differs)
    assert np.isnan(absent.lines[2].get_ydata()).all()
    assert "_task" in figure.legends[0].get_texts()[1].get_text()


def test_neither_units_nor_the_order_of_the_two_matter(halved, data, fits, fit):
    swapped = smkem.compare(fit(data["halved"] * [1e-6, 1e3]), fits["quiet"]).table
    for column in ("difference", "plain_difference"):
        np.testing.assert_allclose(swapped[column], -halved.table[column], atol=1e-5)
    np.testing.assert_allclose(swapped["lower"], -halved.table["upper"], atol=1e-5)
    assert swapped.loc[LINK, "verdict"] == "stronger in b"


def test_results_stored_without_their_data_can_be_compared(halved, fits, tmp_path):
    fits["quiet"].save(tmp_path / "a.npz", remove_data=True)
    stored = smkem.NoisyVARResults.load(tmp_path / "a.npz")
    table = smkem.compare(stored, fits["halved"]).table
    pd.testing.assert_frame_equal(table.loc[:, :"pvalue_adj"], halved.table.loc[:, :"pvalue_adj"])


def test_a_link_that_both_fits_hold_at_zero_does_not_differ(data):
    zeros = {"L1.V4.V1": 0, "L2.V4.V1": 0}
    a, b = (smkem.NoisyVAR(data[name], 2).fit_constrained(zeros) for name in ("quiet", "noisy"))
    result = smkem.compare(a, b)
    assert result.table.loc[ABSENT, "pvalue"] == pytest.approx(1)
    assert np.isfinite(result.spectrum([0.1, 0.2]).to_numpy()).all()


def test_fits_that_are_not_alike_are_refused(data, fits, fit):
    quiet, trials = fits["quiet"], data["noisy"].loc[:19]
    refused = {
        "has the channels 'V1', 'V4', but a has 'V4', 'V1'": fit(trials[["V1", "V4"]]),
        "sampling rate fs=100": fit(trials, fs=100),
        "sampling rate fs=None": fit(trials, fs=None),
        "not estimated on its data": quiet.apply(trials),
        "no standard error.*cov_type": smkem.NoisyVAR(trials, 2, fs=200).fit(cov_type="none"),
        "use compare_groups": [quiet],
        "what NoisyVAR.fit.. returns; got NoisyVAR": quiet.model,
    }
    for message, other in refused.items():
        with pytest.raises(ValueError, match=message):
            smkem.compare(quiet, other)
    with pytest.raises(ValueError, match="two different names"):
        smkem.compare(quiet, quiet, labels=["x", "x"])
    with pytest.raises(ValueError, match="kind must be one of"):
        smkem.compare(quiet, quiet, kind="lr")


@pytest.mark.filterwarnings("ignore:The noise variance of:smkem.BoundaryWarning")
@pytest.mark.filterwarnings("ignore::smkem.WeakIdentificationWarning")
def test_fits_that_differ_are_refitted_with_one_model(data, fit):
    first, second = data["quiet"].loc[:29], data["halved"].loc[:29]
    a, b = fit(first, 3, noise=[], band=(0, 80)), fit(second, noise="white", band=(10, 100))
    result = smkem.compare(a, b)
    assert (
        "order 3, the band (10 to 80) and the noise (white). Refitted: 'a', 'b'" in result.notes[-1]
    )
    for column, trials in (("gc_a", first), ("gc_b", second)):
        by_hand = fit(trials, 3, noise="white", band=(10, 80)).process.granger()["gc"]
        np.testing.assert_allclose(result.table[column], by_hand, rtol=1e-3)
    assert (a.band, b.k_ar) == ((0, 80), 2)
    with pytest.raises(ValueError, match="no frequency in common"):
        smkem.compare(a, fit(second, band=(80, 100)))
    b.remove_data()
    with pytest.raises(ValueError, match="'b' cannot be refitted"):
        smkem.compare(a, b)


@pytest.mark.filterwarnings("ignore:The residuals are not white:smkem.ResidualWarning")
def test_a_fit_that_cannot_be_refitted_is_compared_with_a_note(data, fit):
    held = smkem.NoisyVAR(data["noisy"], 2, fs=200).fit_constrained({"L1.V4.V1": 0})
    assert "'b' cannot be refitted" in smkem.compare(fit(data["quiet"], 3), held).notes[-1]


def test_exchanging_trials_finds_a_halved_link_whatever_the_means(data, fit):
    a, b = fit(data["quiet"].loc[:29]), fit(data["halved"].loc[:29] + 50)
    result = smkem.compare(a, b, kind="permutation", permutations=19, rng=0)
    assert result.table.loc[LINK, ["pvalue", "pvalue_adj"]].tolist() == [0.05, 0.05]
    assert result.table.loc[ABSENT, "pvalue_adj"] > 0.05
    assert result.by_band((30, 50)).loc[LINK, "verdict"] == "stronger in a"
    assert "19 exchanges of trials" in " ".join(str(result).split())
    few = fit(data["quiet"].loc[:2])
    with pytest.raises(ValueError, match=r"With 3 and 3 trials.*no p-value can reach"):
        smkem.compare(few, few, kind="permutation")
    with pytest.raises(ValueError, match="same parameters"):
        smkem.compare(a, fit(data["halved"].loc[:9], trend="ct"), kind="permutation")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residuals are not white:smkem.ResidualWarning")
def test_exchanges_agree_with_the_standard_errors_and_repeat(system, fit):
    a, b = (fit(system().simulate(25, 40, rng=seed), noise=[]) for seed in range(2))
    table = smkem.compare(a, b, kind="permutation", permutations=99, rng=0).table
    # Three standard errors of a p-value from 99 draws are at most 0.15.
    np.testing.assert_allclose(table["pvalue"], smkem.compare(a, b).table["pvalue"], atol=0.15)
    first, second = (
        smkem.compare(a, b, kind="permutation", permutations=19, rng=1).table for _ in range(2)
    )
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize(
    ("band", "message"),
    [((8, 120), "Nyquist"), ((8, 8), "two different edges"), (None, "as freqs"), ({}, "no band")],
)
def test_bad_bands_are_refused(halved, band, message):
    with pytest.raises(ValueError, match=message):
        halved.by_band(band)


@pytest.fixture(scope="module")
def groups(system, fit):
    """Six subjects, who differ from each other by more than their conditions do."""
    rng, links = np.random.default_rng(0), np.geomspace(0.15, 0.9, 6)
    return {
        name: [fit(system(link * factor, noise).simulate(3000, rng=rng)) for link in links]
        for name, factor, noise in (("quiet", 1, 1), ("noisy", 1, 4), ("weaker", 0.6, 1))
    }


@pytest.mark.slow
def test_a_noisier_group_does_not_differ(groups):
    result = smkem.compare_groups(groups["quiet"], groups["noisy"], paired=True)
    assert (result.table["pvalue_adj"] > 0.05).all()
    assert result.table.loc[LINK, "plain_pvalue"] == 2 / 2**6
    assert result.noise["changed"].all()


@pytest.mark.slow
def test_pairing_finds_what_the_subjects_scatter_hides(groups):
    a, b = groups["quiet"], groups["weaker"]
    paired, apart = (smkem.compare_groups(a, b, paired=paired) for paired in (True, False))
    assert paired.table.loc[LINK, "pvalue"] == 2 / 2**6
    assert apart.table.loc[LINK, "pvalue"] > 0.05
    assert paired.by_band((30, 50)).loc[LINK, "lower"] > 0
    assert paired.spectrum([10, 40]).loc[(*LINK, 40), "pvalue_adj"] < 0.05


def test_the_group_spectrum_holds_the_true_mean_and_is_unbiased(groups, system):
    freqs = np.linspace(0, 100, 21)
    mean = smkem.group_spectrum(groups["noisy"], freqs)
    truths = [system(link).granger_spectrum(freqs)[LINK] for link in np.geomspace(0.15, 0.9, 6)]
    truth = sum(truths) / 6
    assert truth.between(mean.loc[LINK, "lower"], mean.loc[LINK, "upper"]).all()
    raw = np.mean([fit.granger_spectrum(freqs)[ABSENT] for fit in groups["noisy"]])
    assert abs(mean.loc[ABSENT, "gc"].mean()) < 0.8 * raw


def test_subjects_share_one_model(groups, data, fit):
    subjects = [groups["quiet"][0], fit(data["quiet"].loc[:19], 3)]
    with pytest.warns(smkem.SmkemWarning, match=r"order 3.*Refitted: 'results\[0\]'"):
        smkem.group_spectrum(subjects, [40])


def test_groups_that_cannot_be_compared(groups, data, fit):
    a, b = groups["quiet"], groups["noisy"]
    with pytest.raises(ValueError, match="a has 6 and b has 5"):
        smkem.compare_groups(a, b[:5], paired=True)
    with pytest.raises(ValueError, match="at least 2 subjects"):
        smkem.compare_groups(a, b[:1])
    with pytest.raises(ValueError, match="use compare"):
        smkem.compare_groups(a[0], b[0])
    with pytest.raises(ValueError, match=r"b\[1\] has the sampling rate fs=100"):
        smkem.compare_groups(a, [b[0], fit(data["noisy"].loc[:19], fs=100)])
    with pytest.warns(smkem.SmkemWarning, match="no p-value can be below 0.33"):
        smkem.compare_groups(a[:2], b[:2])
