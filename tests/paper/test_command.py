import pandas as pd
import pytest
from matplotlib.image import imread

from smkem._cli import main
from smkem._cli.paper import _FILES
from smkem.paper import _experiments


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_the_command_writes_figures_that_show_the_papers_findings(tmp_path, monkeypatch, capsys):
    small = _experiments.Sizes(neural_nobs=150, resamples=40, refits=2, data_sets=1)
    monkeypatch.setattr(_experiments, "QUICK", small)
    assert main(["paper", "--quick", "--out", str(tmp_path)]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(_FILES)
    assert (tmp_path / "summary.txt").read_text() in capsys.readouterr().out
    assert all(imread(picture).std() > 0.05 for picture in tmp_path.glob("*.png"))

    peak = {n: pd.read_csv(tmp_path / f"figure{n}.csv", index_col=0).max() for n in range(1, 8)}
    for noisy, restored in [(peak[1], peak[3]), (peak[2], peak[4])]:
        assert noisy["noisy_X_to_Y"] > noisy["noisy_Y_to_X"]
        for method in ("kem", "default"):
            assert (
                restored[f"{method}_Y_to_X"] > noisy["noisy_X_to_Y"] > restored[f"{method}_X_to_Y"]
            )
    assert peak[5]["noisy_x1_to_x2"] < 0.05 * peak[5]["clean_x1_to_x2"]
    assert peak[6]["default_x1_to_x2"] > 5 * peak[5]["noisy_x1_to_x2"]
    assert peak[7]["denoised"] == pytest.approx(peak[6]["kem_x1_to_x2"])
    study = pd.read_csv(tmp_path / "estimators.csv", index_col=["method", "system"]).sort_index()
    assert list(study.loc[["default", "noisy"], "right_direction"]) == [1, 1, 0, 0]


def test_a_bad_destination_is_refused_before_any_work(tmp_path, capsys):
    (tmp_path / "taken").write_text("")
    assert main(["paper", "--out", str(tmp_path / "taken")]) == 1
    assert "[1/5]" not in capsys.readouterr().err
