"""The examples, a small cut of each study, and the code in the README and the manual."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::smkem.SmkemWarning")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_in_the_documentation_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")


def run_example(name, folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(folder)])
    results = runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")["results"]
    plt.close("all")
    assert (folder / "granger.png").stat().st_size > 10_000
    return results


def test_us_macro(tmp_path, monkeypatch):
    results = run_example("us_macro.py", tmp_path, monkeypatch)
    assert results.converged
    assert str(results.forecast().index[0]) == "2009Q4"


def test_mne_trials(tmp_path, monkeypatch):
    pytest.importorskip("mne")
    table = run_example("mne_trials.py", tmp_path, monkeypatch).granger(alpha=0.01)
    assert set(table.index[table["pvalue_adj"] < 0.01]) == {("V1", "V4"), ("V4", "IT")}


def study(script, *arguments, which=0):
    """One of the tables that a study prints, as a dict of rows."""
    command = [sys.executable, ROOT / "examples" / "benchmarks" / script, "--jobs", "1", *arguments]
    table = subprocess.check_output(command, text=True).split("\n\n")[2 * which + 1]
    header, _, *rows = ([c.strip() for c in line.split("|")[1:-1]] for line in table.splitlines())
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def percent(cell):
    return float(cell.removesuffix("%"))


def test_a_cut_of_the_calibration_study():
    rows = study("calibration.py", "--datasets", "10", "--only", "paper AR(1)", "oscillator")
    for row in rows.values():
        # At a true rate of 5%, four or more of ten has a chance of 0.1%.
        assert percent(row["order given"]) < 40
        assert percent(row["order chosen"]) < 40
        assert percent(row["plain VAR"]) >= 90
        assert percent(row["power, chosen"]) == 100


def test_a_cut_of_the_accuracy_study():
    row = study("accuracy.py", "--datasets", "10", "--only", "oscillator")["oscillator"]
    assert float(row["median error"]) < float(row["plain VAR: error"]) / 3


def test_a_cut_of_the_furnace_study(data_dir):
    # Beside another case, the furnace's columns have gaps and no longer a boolean dtype.
    cases = ["--only", "correct", "furnace"]
    rows = study("limits.py", "--datasets", "2", *cases, "--data", data_dir, which=1)
    assert rows["gas to co2"]["called real, of 2"] == "2"
