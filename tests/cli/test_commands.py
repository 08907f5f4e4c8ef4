"""The commands from end to end, against the library and against a real browser."""

import contextlib
import functools
import http.server
import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from html import escape
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from brief_report import brief_report
from matplotlib.figure import Figure

import smkem
from smkem._cli import build_parser, main
from smkem._files import arrays
from smkem._report import analysis
from smkem._report.advice import collected_warnings
from smkem._report.figures import fonts_for
from smkem._report.report import spreadsheet_text

FILES = ["denoised.csv", "links.csv", "report.html", "spectra.csv"]
TARGET, DRIVER = "=SUM(1) $\\é_$", "<img src=name.png>"
SYSTEM = smkem.paper.reference_systems()["oscillator"]


def command(*argv):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(word) for word in argv])
        except SystemExit as stop:
            status = stop.code
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """One whole analysis, of channels whose names are markup, mathematics and a formula."""
    folder = tmp_path_factory.mktemp("analysis")
    data = SYSTEM.simulate(40, 25, rng=0).set_axis([TARGET, DRIVER], axis=1)
    data.to_csv(folder / "data.csv")
    options = ["--order", 2, "--fs", 200, "--draws", 100, "--out", folder / "out", "--json"]
    done = command("analyze", folder / "data.csv", *options)
    assert done.status == 0, done.err
    return SimpleNamespace(
        out=folder / "out",
        json=strict_json(done.out),
        page=(folder / "out" / "report.html").read_text(encoding="utf-8"),
        results=smkem.NoisyVAR(data, 2, fs=200).fit(),
    )


def test_json_agrees_with_the_library_and_the_truth(run):
    links = pd.DataFrame(run.json["links"]).set_index(["causing", "caused"])
    links = links.astype({"noise_needed": float})
    pd.testing.assert_frame_equal(links, run.results.granger(), check_dtype=False, atol=1e-6)
    assert links.loc[(DRIVER, TARGET), "verdict"] == "link"
    assert [run.json[key] for key in ("trials", "nobs", "order", "fs")] == [25, 1000, 2, 200]
    assert sorted(path.name for path in run.out.iterdir()) == FILES


def test_tables_agree_with_the_library(run):
    links = pd.read_csv(run.out / "links.csv")
    assert links["causing"].tolist() == [f"'{TARGET}", DRIVER]
    np.testing.assert_allclose(links["gc"], run.results.granger()["gc"], atol=1e-6)

    spectra = pd.read_csv(run.out / "spectra.csv").query("causing == @DRIVER")
    for column, source in (("gc", run.results), ("plain_gc", run.results.plain_process)):
        expected = source.granger_spectrum()[DRIVER, TARGET]
        np.testing.assert_allclose(spectra["frequency"], expected.index)
        np.testing.assert_allclose(spectra[column], expected, atol=1e-6)
    peak = spectra.loc[spectra["gc"].idxmax()]
    assert 0 < peak["lower"] < peak["gc"] < peak["upper"]

    denoised = pd.read_csv(run.out / "denoised.csv", index_col=["trial", "time"])
    assert list(denoised.columns) == [f"'{TARGET}", DRIVER]
    np.testing.assert_allclose(denoised, run.results.denoised, atol=1e-6)


def test_names_stay_text_in_the_page(run):
    assert DRIVER not in run.page
    assert f"<td>{escape(DRIVER)}</td>" in run.page
    for section in ("verdicts", "spectra", "summary", "reading", "settings"):
        assert f'id="{section}"' in run.page
    assert "The first trial is drawn" in run.page
    assert f"numpy {np.__version__}" in run.page


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", " =a", "007", "1-2", "1E5", "MARCH1"])
def test_names_that_a_spreadsheet_would_change_get_an_apostrophe(name):
    assert spreadsheet_text(name) == f"'{name}"


@pytest.mark.parametrize("name", ["gdp", "12", "0", "Fp1-F7", "may", "M2", "1st", 3])
def test_other_names_are_left_alone(name):
    assert spreadsheet_text(name) == name


def test_a_character_that_the_usual_font_lacks_is_drawn_from_another():
    name = "\u210a\u2994"  # in the STIX fonts that come with Matplotlib

    def notices_on_drawing(text):
        with collected_warnings() as notices, fonts_for(text):
            figure = Figure()
            figure.suptitle(text)
            figure.savefig(io.BytesIO())
        return [notice.message for notice in notices]

    assert not notices_on_drawing(name)
    (message,) = notices_on_drawing("\U0010fff0\U0010fff1")  # for private use, and in no font
    assert "--names" in message


def load_in_browser(folder, name):
    """Return the page's DOM, and the addresses that the page asked for."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("chromium is not on PATH")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        origin, log = f"http://127.0.0.1:{server.server_port}", folder / "network.json"
        flags = [
            *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
            *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            f"--user-data-dir={folder / f'profile-{name}'}",
            f"--log-net-log={log}",
            *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
        ]
        try:
            argv = [browser, *flags, "--dump-dom", f"{origin}/{name}"]
            done = subprocess.run(argv, capture_output=True, check=True, timeout=300)
        finally:
            server.shutdown()
    events = (event.get("params", {}) for event in json.loads(log.read_text())["events"])
    asked = {event["url"] for event in events if event.get("initiator") == origin}
    return done.stdout.decode(), {url.removeprefix(origin) for url in asked}


@pytest.mark.slow
def test_in_a_browser_the_page_shows_its_figures_and_asks_for_nothing(run, tmp_path):
    # Without its security policy, which would hide a request by blocking it. The one request that
    # is added shows that requests are seen at all.
    page, policies = re.subn(r"<meta http-equiv=[^>]*>", "", run.page)
    probe = """<img src="control.png"><script>onload = () => document.title =
        [...document.querySelectorAll("figure img")].map(i => i.naturalWidth > 400)</script>"""
    (tmp_path / "page.html").write_text(page.replace("</body>", f"{probe}</body>"), "utf-8")
    dom, asked = load_in_browser(tmp_path, "page.html")
    assert (policies, asked) == (1, {"/control.png"})
    assert "<title>true,true,true,true</title>" in dom
    assert f"<td>{escape(DRIVER)}</td>" in dom


@pytest.mark.slow
def test_a_mapped_array_with_a_model_too_large_for_bands(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_MAP_FROM_BYTES", 0)
    monkeypatch.setattr(analysis, "MOST_CHANNELS_IN_PANELS", 1)
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", SYSTEM.simulate(40, 25, rng=0).to_numpy().reshape(25, 40, 2))
    done = command("analyze", "data.npy", "--order", 2, "--noiseless", "y1")
    assert done.status == 0, done.err
    page = Path("smkem-report/report.html").read_text(encoding="utf-8")
    assert "read as (trial, time, channel)" in done.out
    assert "y2 -> y1" in done.out.partition("Links:")[2].partition("\n\n")[0]
    assert "--bands puts them" in page
    assert "--bands puts them" in done.out
    assert '<td>y1</td><td class="number">0.0%' in page
    assert pd.read_csv("smkem-report/spectra.csv")["lower"].isna().all()
    assert pd.read_csv("smkem-report/denoised.csv").iloc[-1, :2].tolist() == [24, 39]


@pytest.mark.slow
def test_trending_levels_are_warned_of_everywhere(data_dir, tmp_path, monkeypatch):
    brief_report(monkeypatch)
    options = ["--order", 1, "--test", "wald", "--no-bands", "--json", "--out", tmp_path]
    done = command("analyze", data_dir / "canada.csv", "--no-sensitivity", *options)
    notices = {notice["warning"]: notice["message"] for notice in strict_json(done.out)["warnings"]}
    assert "trend" in notices["UnitRootWarning"]
    assert notices["UnitRootWarning"] in done.err
    assert "UnitRootWarning" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("argv", "status", "message"),
    [
        ([], 2, "COMMAND"),
        (["analyze", "links.csv", "--order", "0"], 2, "--order"),
        (["analyze", "links.csv", "--alpha", "nan"], 2, "--alpha"),
        (["analyze", "links.csv", "--col", "a"], 2, "unrecognized"),
        (["analyze", "absent.csv", "--json"], 1, "absent.csv does not exist"),
        (["analyze", "links.csv", "--out", "."], 1, "is the input file"),
        (["analyze", "links.csv", "--columns", "a"], 1, "two channels"),
        (["analyze", "links.csv", "--noiseless", "z", "--json"], 1, "no 'z'"),
        (["analyze", "links.csv", "--json"], 1, "'flat' is constant"),
        (["analyze", "links.csv", "--exclude", "flat", "--order", "40", "--json"], 1, "order"),
        (["demo", "--out", "links.csv"], 1, "not a folder"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(tmp_path, monkeypatch, argv, status, message):
    monkeypatch.chdir(tmp_path)
    data = SYSTEM.simulate(50, rng=0).set_axis(["a", "b"], axis=1).assign(flat=1.0)
    data.to_csv("links.csv")
    before = Path("links.csv").read_bytes()
    done = command(*argv)
    assert (done.status, done.out) == (status, "")
    assert re.fullmatch(f"smkem: error: .*{message}.*\n", done.err)
    assert (os.listdir(), Path("links.csv").read_bytes()) == (["links.csv"], before)


def test_help_imports_nothing_heavy():
    argv = [sys.executable, "-X", "importtime", "-m", "smkem", "analyze", "--help"]
    done = subprocess.run(argv, capture_output=True, text=True, check=True)
    assert "--columns" in done.stdout
    assert not re.search(r"\| +(numpy|pandas|statsmodels|matplotlib)$", done.stderr, re.MULTILINE)


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_is_one_line_and_writes_nothing(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-m", "smkem", "demo"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs inherit an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        _, err = process.communicate()
    assert (process.returncode, err) == (130, "smkem: stopped: interrupted.\n")
    assert not os.listdir(tmp_path)


def test_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = command("demo")
    rows = [re.split(r"\s{2,}", line.strip()) for line in done.out.splitlines()]
    assert ["From Y to X", "link", "link", "link"] in rows
    (absent,) = (row for row in rows if row[0] == "From X to Y")
    assert absent[1:] == ["no link", "link", "made up by noise"]
    (real, false) = (list(map(float, r[1:])) for r in rows if r[0] == "peak of its spectrum")
    assert abs(real[2] - real[0]) < abs(real[1] - real[0]) / 3
    assert false[2] < false[1] / 10
    truths = [float(row[1]) for row in rows if row[0] == "Granger causality"]
    limits = [row[1].split(" to ") for row in rows if row[0] == "its 95% interval"]
    assert truths == [0.144, 0]
    for truth, (lower, upper) in zip(truths, limits, strict=True):
        assert float(lower) <= truth <= float(upper)
    assert re.search(r"noise colored \+ common \+ line at 60[.\d]*\. ", " ".join(done.out.split()))
    assert Path("smkem-demo/granger.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_of_the_paper(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = command("demo", "--paper")
    rows = [re.split(r"\s{2,}", line.strip()) for line in done.out.splitlines()]
    assert ["From Y to X", "link", "link", "link"] in rows
    assert ["From X to Y", "no link", "link", "made up by noise"] in rows
    truth, plain, corrected = map(float, next(r for r in rows if r[0] == "Granger causality")[1:])
    assert truth == 2.373
    assert abs(corrected - truth) < abs(plain - truth)
    assert Path("smkem-demo/granger.png").read_bytes().startswith(b"\x89PNG")


def test_the_manual_lists_every_option_and_no_other():
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    helps = "".join(command(name, "--help").out for name in ("analyze", "demo", "paper"))
    offered = set(re.findall(r"--[a-z][a-z-]*[a-z]", helps + build_parser().format_help()))
    assert set(re.findall(r"--[a-z][a-z-]*[a-z]", manual)) == offered
