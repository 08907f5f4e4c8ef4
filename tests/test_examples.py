"""The examples, a small cut of each study, and the code in the README and the docstrings."""

import contextlib
import doctest
import io
import re
import runpy
import statistics
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import smkem

ROOT = Path(__file__).resolve().parents[1]


def test_code_in_the_readme_runs(tmp_path, monkeypatch):
    """The manual's is run when it is built."""
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "README.md").read_text("utf-8")
    (code,) = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    (shown,) = re.findall(r"^```text\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, "README.md", "exec"), {})
    plt.close("all")
    for ours, theirs in zip(printed.getvalue().split(), shown.split(), strict=True):
        assert ours == theirs or float(ours) == pytest.approx(float(theirs), abs=0.011)


@pytest.mark.parametrize(
    "name",
    ["NoisyVAR", "NoisyVARProcess", "NoisyVARResults", "compare", "compare_groups", "kem", "noise"],
)
def test_the_examples_in_the_docstrings_run(name):
    member, runner = getattr(smkem, name), doctest.DocTestRunner()
    for part in [getattr(member, each) for each in member.__all__] if name == "noise" else [member]:
        shared = {}  # the examples of a class's methods go on from its own, which comes first
        for test in doctest.DocTestFinder().find(part, globs={name: member}):
            test.globs |= shared
            runner.run(test, clear_globs=False)
            shared = shared or test.globs
    plt.close("all")
    assert (runner.failures, runner.tries > 0) == (0, True)


def run_example(name, folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(folder)])
    results = runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")["results"]
    plt.close("all")
    assert (folder / "granger.png").stat().st_size > 10_000
    return results


@pytest.mark.slow
def test_us_macro(tmp_path, monkeypatch):
    results = run_example("us_macro.py", tmp_path, monkeypatch)
    assert results.converged
    assert str(results.forecast().index[0]) == "2009Q4"


@pytest.mark.slow
def test_mne_trials(tmp_path, monkeypatch):
    pytest.importorskip("mne")
    table = run_example("mne_trials.py", tmp_path, monkeypatch).granger(alpha=0.01)
    assert set(table.index[table["pvalue_adj"] < 0.01]) == {("V1", "V4"), ("V4", "IT")}


@pytest.fixture
def study(monkeypatch, capsys):
    folder = ROOT / "examples" / "benchmarks"
    monkeypatch.syspath_prepend(folder)

    def run(script, *arguments):
        """The table that a study prints, as a dict of rows."""
        monkeypatch.setattr(sys, "argv", [script, "--jobs", "1", *arguments])
        runpy.run_path(str(folder / script), run_name="__main__")
        lines = capsys.readouterr().out.split("\n\n")[1].splitlines()
        header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
        return {row[0]: dict(zip(header, row, strict=True)) for row in rows}

    return run


def percent(cell):
    return float(cell.removesuffix("%"))


def test_a_cut_of_the_calibration_study(study):
    row = study("calibration.py", "--datasets", "2", "--only", "oscillator")["oscillator"]
    assert percent(row["plain VAR"]) == percent(row["power, chosen"]) == 100


@pytest.mark.slow
def test_a_cut_of_the_scoreboard(study):
    """Of 32 absent links, 6 or more are found in 1 run in 200 at a level of 5%."""
    cases = "fields", "fields, no noise", "slow sampling", "few rows"
    rows = study("scoreboard.py", "--datasets", "8", "--only", *cases).values()
    assert statistics.mean(percent(row["false"]) for row in rows) < 16
    assert statistics.mean(percent(row["plain: false"]) for row in rows) > 40
    assert statistics.mean(percent(row["power"]) for row in rows) > 85
    assert all(0.4 < float(row["size"]) < 2 for row in rows if row["size"])


@pytest.mark.slow
def test_a_cut_of_the_false_alarms(study):
    """At a level of 5%, 4 of these 16 or more act in 1 run in 140; at 1%, 3 in 1 in 2,000."""
    for cases, step, most in [
        (["heavy tails: t(3), quarterly", "heavy tails: rare jumps"], "outliers", 2),
        (["rhythm: 1 kHz, one series", "rhythm: 1 kHz, epochs"], "lines", 2),
        (["steep: power law", "steep: beyond a rhythm"], "band", 2),
        (["the scale halves", "slow: daily"], "breaks", 2),
        (["daily walks", "slow: daily"], "seasons", 3),
    ]:
        row = study("false_alarms.py", "--datasets", "8", "--only", *cases)[step]
        assert percent(row["false alarms"]) <= 100 * most / 16 + 0.1, step


@pytest.mark.slow
def test_a_cut_of_the_accuracy_study(study):
    row = study("accuracy.py", "--datasets", "5", "--only", "oscillator")["oscillator"]
    assert float(row["median error"]) < float(row["plain VAR: error"]) / 3


def test_every_study_imports(monkeypatch):
    monkeypatch.syspath_prepend(folder := ROOT / "examples" / "benchmarks")
    studies = [file for file in folder.glob("*.py") if "study.run(" in file.read_text("utf-8")]
    assert len(studies) > 10
    for file in studies:
        assert callable(runpy.run_path(str(file))["measure"]), file.name
