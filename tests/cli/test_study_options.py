"""The flags for the noise and the recording's faults, for conditions, and for moving windows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from brief_report import brief_report
from scipy import signal

import smkem
from smkem._cli import main
from smkem._notes import Note, for_command_line, option
from smkem._plotting import plot_network


def trials(link, noise, seed, points=60):
    coefs = [[[0.55, link], [0, 0.55]], [[-0.8, 0], [0, -0.8]]]
    process = smkem.NoisyVARProcess(coefs, [1, 1], [0.15 * noise, 0.75 * noise], names=["V4", "V1"])
    return process.simulate(points, 40, rng=seed)


@pytest.fixture
def analyze(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(data, options, status=0):
        data.to_csv("data.csv")
        try:
            ended = main(["analyze", "data.csv", *options.split()])
        except SystemExit as stop:
            ended = stop.code
        out, err = capsys.readouterr()
        assert ended == status, err
        if status:
            assert not Path("smkem-report").exists()
            return err
        answer = json.loads(out, parse_constant=pytest.fail) if "--json" in options else out
        return answer, Path("smkem-report/report.html").read_text(encoding="utf-8")

    return run


@pytest.mark.slow
def test_each_flag_reaches_the_model_and_is_reported(analyze):
    data = trials(0.3, 1, 0)
    data.iloc[500, 0] = 60
    flags = "--noise flexible --band 10 80 --outliers mask --trial-effects --variance moving"
    answer, page = analyze(data, f"--fs 200 --order 2 {flags} --json")
    options = {"outliers": "mask", "trial_effects": True, "variance": "moving"}
    results = smkem.NoisyVAR(data, 2, fs=200, noise="flexible", band=(10, 80), **options).fit()
    np.testing.assert_allclose([link["gc"] for link in answer["links"]], results.granger()["gc"])
    given = [row["option"] for row in answer["assumptions"] if row["source"] == "given"]
    assert given == ["--order", "--noise", "--band", "--outliers", "--trial-effects", "--variance"]
    assert (answer["band"], answer["likelihood"]) == ([10, 80], "spectral")
    assert [(row["trial"], row["time"], row["masked"]) for row in answer["outliers"]] == [
        (8, 20, True)
    ]
    spectra = pd.read_csv("smkem-report/spectra.csv").set_index("frequency")
    inside = spectra.index.to_series().between(10, 80)
    assert spectra.loc[~inside, "gc":].isna().all(axis=None)
    assert spectra.loc[inside].eval("lower <= gc <= upper").all()
    sections = [
        page.index(f'id="{name}"') for name in ("verdicts", "assumptions", "noise", "spectra")
    ]
    assert sections == sorted(sections)


@pytest.mark.slow
def test_two_conditions_in_moving_windows(analyze):
    conditions = {"<b>rest": trials(0.4, 1, 0), "task": trials(0.15, 4, 1)}
    options = "--by state --order 2 --window 30 --step 30 --no-bands --no-sensitivity --json"
    answer, page = analyze(pd.concat(conditions, names=["state"]), options)
    fits = [smkem.NoisyVAR(data, 2).fit() for data in conditions.values()]
    expected = smkem.compare(*fits, labels=list(conditions)).table
    for rows in (pd.DataFrame(answer["comparison"]["links"]), pd.read_csv(answer["files"][4])):
        np.testing.assert_allclose(rows["difference"], expected["difference"], atol=1e-6)
        assert rows["verdict"][1] == "stronger in <b>rest"
    assert [len(each["windows"]) for each in answer["conditions"].values()] == [4, 4]
    windows = pd.read_csv("smkem-report/windows.csv")
    assert windows.iloc[-1, :4].tolist() == ["task", 45, "V1", "V4"]
    assert sorted(map(Path, answer["files"])) == sorted(Path("smkem-report").iterdir())
    assert "<b>rest" not in page
    assert (
        page.index('id="comparison"') < page.index('id="windows-1"') < page.index('id="windows-2"')
    )


@pytest.mark.slow
def test_conditions_that_were_filtered_differently_share_a_band(analyze, monkeypatch):
    brief_report(monkeypatch)
    plain, filtered = trials(0.3, 1, 0, points=100), trials(0.3, 1, 1, points=300)
    values = filtered.to_numpy().reshape(40, 300, 2)
    values = signal.sosfiltfilt(signal.butter(6, 0.35, fs=1, output="sos"), values, axis=1)
    filtered = pd.DataFrame(values[:, 100:200].reshape(-1, 2), plain.index, plain.columns)
    data = pd.concat({"a": plain, "b": filtered}, names=["state"])
    answer, _ = analyze(data, "--by state --noise white --no-bands --no-sensitivity --json")
    first, second = (each["band"] for each in answer["conditions"].values())
    assert first == second
    assert 0.2 < first[1] < 0.35
    assert "different usable bands" in answer["warnings"][0]["message"]


def test_the_terminal_names_choices_and_dated_windows(analyze, monkeypatch):
    brief_report(monkeypatch)
    series = trials(0.5, 1, 0, points=400).loc[0]
    series.index = pd.period_range("1980-01", periods=400, freq="M", name="date")
    out, _ = analyze(series, "--window 200 --step 200 --no-bands --no-sensitivity")
    assert "colored + common (chosen" in " ".join(out.split())
    assert "V1 -> V4: 2 of 2 windows, centred on 1988-05 to 2005-01" in out


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--band 40 10", 2, "--band: give 'full', or two frequencies"),
        ("--band 10", 2, "--band"),
        ("--by state", 1, "--where state=a,b"),
        ("--where state=a --band 10 80", 1, "Nyquist frequency 0.5"),
        ("--where state=a --step 5", 1, "needs --window"),
        ("--where state=a --order 2 --window 3", 1, "too short"),
        ("--where state=a --noise flexible --shared-noise", 1, "Leave one of them out"),
        ("--where state=a,c --by state --order 2", 1, "c: Channel 'V1' is constant"),
    ],
)
def test_options_that_cannot_work(analyze, options, status, message):
    data = trials(0.3, 1, 0)
    states = pd.concat({"a": data, "b": data, "c": data.assign(V1=1.0)}, names=["state"])
    assert message in analyze(states, options, status)


def test_advice_names_flags():
    given = {"band": (1.5, 40), "noise": "flexible", "trial_effects": True, "remove_evoked": True}
    advice = Note("Use {}, {}, {} or {} (p = {p}).", *map(option, given, given.values()), p=0)
    assert advice == (
        "Use band=(1.5, 40), noise='flexible', trial_effects=True or remove_evoked=True (p = 0)."
    )
    flags = "Use --band 1.5 40, --noise flexible, --trial-effects or --remove-evoked (p = 0)."
    assert for_command_line(advice) == flags


def test_an_inconclusive_link_is_not_drawn_as_a_link():
    index = pd.MultiIndex.from_tuples([("a", "b"), ("b", "a")])
    table = pd.DataFrame({"gc": 0.1, "pvalue_adj": 0.0, "verdict": ["link", "inconclusive"]}, index)
    (ax,) = plot_network(table).axes
    assert [patch.get_gid() for patch in ax.patches] == ["Inconclusive from b to a", "From a to b"]
    assert ax.get_title().startswith("1 of 2 links")


@pytest.mark.slow
@pytest.mark.parametrize("is_long", [False, True])
def test_countries_by_year_are_a_panel_as_with_entity(analyze, monkeypatch, is_long):
    brief_report(monkeypatch)
    index = pd.MultiIndex.from_product(
        [list("ABCDE"), range(1990, 2010)], names=["country", "year"]
    )
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), index, ["x", "y"])
    if is_long:
        data = data.rename_axis(columns="series").stack().rename("value")
    flags = "--order 1 --noiseless x y --no-bands --no-sensitivity --json --time-effects"
    assert "entity" in analyze(data, f"{flags} --trial country", status=1)
    found, told = (analyze(data, flags + more)[0] for more in ("", " --entity country"))
    assert found["links"] == told["links"]


@pytest.mark.parametrize("kind", ["mean", "sum", "last"])
@pytest.mark.parametrize(("flag", "times"), [("--diff", 1), ("--apply-codes", 2)])
def test_differences_of_an_aggregate_are_those_of_its_months(
    analyze, monkeypatch, kind, flag, times
):
    changes = np.random.default_rng(0).normal(size=(90, 2))
    levels = pd.DataFrame(
        changes, pd.period_range("2000-01", periods=90, freq="M"), ["gdp", "jobs"]
    )
    for _ in range(times):
        levels = levels.cumsum()
    quarters = levels["gdp"] if kind == "last" else levels["gdp"].rolling(3).agg(kind)
    levels["gdp"] = quarters.where(levels.index.month % 3 == 0)
    if times == 2:
        levels = pd.concat([pd.DataFrame(3, ["Transform:"], levels.columns), levels])
    setups = []

    def record(model, **_):
        setups.append(model.clone(model.endog)._setup)
        raise ValueError("The model is all that is needed.")

    monkeypatch.setattr(smkem.NoisyVAR, "fit", record)
    analyze(levels, f"{flag} --aggregation gdp={kind} --order 1", status=1)
    seen, (aggregate,) = setups[0].dataset.trials[0][:, 0], setups[0].aggregates
    implied = np.convolve(changes[:, 0], aggregate.weights)[times:90]
    assert np.isfinite(seen).sum() == 30 - times
    np.testing.assert_allclose(seen[np.isfinite(seen)], implied[np.isfinite(seen)], atol=1e-9)
