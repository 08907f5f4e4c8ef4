"""What the report, its tables and its JSON say of how firmly a link stands."""

import json

import numpy as np
import pandas as pd
import pytest

from smkem._cli import main
from smkem._report import analysis, figures


def analyzed(data, folder, capsys, *flags):
    data.to_csv(folder / "data.csv", index=False)
    main(["analyze", str(folder / "data.csv"), "--out", str(folder / "out"), "--json", *flags])

    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    answer = json.loads(capsys.readouterr().out, parse_constant=refuse)
    return answer, (folder / "out" / "report.html").read_text()


@pytest.mark.slow
def test_every_output_has_what_a_link_survives_its_halves_and_the_methods(system, tmp_path, capsys):
    answer, page = analyzed(system(noise=3).simulate(3000, rng=0), tmp_path, capsys)
    absent, real = answer["links"]
    assert (real["survives"], real["noise_needed"]) == ("any noise", "Infinity")
    assert 0 < absent["noise_needed"] < 0.9
    table = pd.read_csv(tmp_path / "out" / "links.csv")
    assert table["noise_needed"].tolist() == [absent["noise_needed"], np.inf]
    assert answer["split_half"][1]["verdict_a"] == answer["split_half"][1]["verdict_b"] == "link"
    for words in ("any noise", "over 90%", f">{absent['noise_needed']:.0%}<", "Second half"):
        assert words in page
    assert answer["methods"][:80] in page


@pytest.mark.slow
def test_many_channels_are_drawn_as_matrices(tmp_path, capsys, monkeypatch):
    for module in (analysis, figures):
        monkeypatch.setattr(module, "MOST_CHANNELS_IN_PANELS", 4)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 5)), columns=list("abcde"))
    answer, page = analyzed(data, tmp_path, capsys, "--order", "1", "--noiseless", *"abcde")
    assert (answer["split_half"], answer["bands"]) == (None, False)
    assert None in [link["noise_needed"] for link in answer["links"]]
    assert "zoom-matrix" in page
    assert "<svg" not in page
