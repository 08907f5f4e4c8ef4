"""The economic options of ``smkem analyze``."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from smkem._cli import main


@pytest.fixture
def run(tmp_path, capsys):
    def analyze(frame, flags):
        frame.to_csv(tmp_path / "data.csv", index=False)
        fixed = ["--order", "1", "--no-bands", "--no-sensitivity", "--out", str(tmp_path / "out")]
        code = main(["analyze", str(tmp_path / "data.csv"), *fixed, *flags.split()])
        return code, " ".join(" ".join(capsys.readouterr()).split())

    return analyze


def table(rows, **columns):
    values = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(rows, 2)), axis=0)
    return pd.DataFrame(columns | {"a": values[:, 0], "b": values[:, 1]})


MONTHS = table(120, date=pd.period_range("2000-01", periods=120, freq="M"))


@pytest.mark.slow
def test_one_series(run):
    frame = MONTHS.assign(a=MONTHS["a"].where(np.arange(120) % 3 == 2))
    flags = "--seasonal 3 --breaks 2005-06 --aggregation a=sum --max-noise a=0 b=0.2 --max-delay 1"
    code, text = run(frame, f"{flags} --test f --cov-type robust_approx")
    assert code == 0
    for words in ("3 seasons", "2005-06", "a: the sum of 3 rows", "0% of a, 20% of b", "F tests"):
        assert words in text


@pytest.mark.slow
def test_a_panel(run):
    frame = table(120, firm=np.repeat([*"pqrs"], 30), year=np.tile(range(1990, 2020), 4))
    code, text = run(frame, "--entity firm --time year --time-effects --no-pooled --max-noise 0")
    assert code == 0
    assert "a mean for each period" in text
    assert "Dumitrescu-Hurlin" in text


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--max-noise 2", "--max-noise takes shares from 0 to 1, not '2'"),
        ("--aggregation a", "Give --aggregation as in a=mean"),
        ("--breaks 2050-01", "2050-01 lies outside"),
    ],
)
def test_bad_input_is_named(run, flags, words):
    code, text = run(MONTHS, flags)
    assert code != 0
    assert words in text
