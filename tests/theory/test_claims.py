import runpy
from pathlib import Path

import pytest

from smkem import theory
from smkem.theory import _claims, _solvers


@pytest.mark.filterwarnings("error")
def test_the_verdicts():
    table = theory.verify()
    assert table.index.is_unique
    by_verdict = {verdict: set(rows.index) for verdict, rows in table.groupby("verdict")}
    assert by_verdict["does not hold"] == {
        "lag-1 equation",
        "a' as printed",
        "a2' as a, d -> 1",
        "a1' and b, fixed ratio",
        "a1' and b, fixed noise",
        "a2' and b, fixed noise",
        "false link grows with noise",
        "reversal of totals",
        "sigmoid threshold",
    }
    assert by_verdict["holds approximately"] == {
        "X is AR(2)",
        "Newbold's map from P3 and P4",
        "a2' and b, fixed ratio",
    }
    assert len(by_verdict["holds"]) == 24


def test_a_wrong_formula_would_be_caught(monkeypatch):
    right = _solvers.d_prime
    monkeypatch.setattr(_solvers, "d_prime", lambda *arguments: 1 / right(*arguments))
    assert next(_claims._d_prime_claims()).verdict == "does not hold"


def test_the_example_runs(capsys):
    runpy.run_path(
        str(Path(__file__).parents[2] / "examples/verify_theory.py"), run_name="__main__"
    )
    assert "0.649688" in capsys.readouterr().out
