"""Every format gives the same data and links, and a fault in any of them gets a clear error."""

import json
import os
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import openpyxl
import pandas as pd
import pytest
from file_formats import FS, WRITERS, read
from numpy.testing import assert_allclose

import smkem
from smkem._data import prepare
from smkem._files import arrays, cells, matlab, options
from smkem._files import files as file_kinds

PROCESS = smkem.NoisyVARProcess([[[0.5, 0.5], [0, 0.7]]], [1, 1], [0.3, 0.3], names=["a", "b"])
FRAME = PROCESS.simulate(400, rng=0).reset_index(drop=True)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    for name, write in WRITERS.items():
        write(folder / name, FRAME)
    return folder


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_data(files, name):
    data, _ = read(files / name)
    is_recording = hasattr(data.endog, "ch_names")
    dataset = prepare(data.endog)
    (values,) = dataset.trials
    # EDF has 16 bits a sample, and a workbook 16 digits.
    scale, tolerance = (1e6, 2e-4) if is_recording else (1, 1e-14)
    assert_allclose(scale * values, FRAME, atol=tolerance, rtol=0)
    assert (dataset.names, dataset.passband) == (("a", "b"), None)
    assert data.fs == (FS if is_recording or "fieldtrip" in name else None)


def test_the_coarsest_format_gives_the_same_links(files):
    data, _ = read(files / "data.edf")
    links = smkem.NoisyVAR(FRAME, 1).fit().granger(kind="wald")
    table = smkem.NoisyVAR(data.endog, 1, fs=data.fs).fit().granger(kind="wald")
    assert table.index.equals(links.index)
    assert table.verdict.tolist() == links.verdict.tolist()
    assert_allclose(table.gc, links.gc, atol=1e-3)


@pytest.mark.parametrize("kept", [0.02, 0.5, 0.97])
@pytest.mark.parametrize("name", [name for name in WRITERS if name != "data.csv"])
def test_a_file_that_was_cut_short_is_refused(files, tmp_path, name, kept):
    parts = {"data.vhdr": ["data.vhdr", "data.vmrk", "data.eeg"]}.get(name, [name])
    for part in parts:
        content = (files / part).read_bytes()
        end = int(kept * len(content)) | 1 if part == parts[-1] else None
        (tmp_path / part).write_bytes(content[:end])
    with pytest.raises(ValueError, match=r"not a readable .* cut short or damaged"):
        read(tmp_path / name)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_has_a_limit(files, monkeypatch, name):
    for module in (file_kinds, cells, arrays):
        monkeypatch.setattr(module, "MAX_TABLE_BYTES", 1000)
    for module in (arrays, matlab):
        monkeypatch.setattr(module, "MAX_ARCHIVE_BYTES", 1000)
    if WRITERS[name] is WRITERS["data.edf"]:
        monkeypatch.setattr(options, "MAX_VALUES", 500)
    with pytest.raises(ValueError, match="over the limit"):
        read(files / name)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("data.edf", "mne", "mne"),
        ("data.parquet", "pyarrow", "arrow"),
        ("data.feather", "pyarrow", "arrow"),
        ("v73.mat", "h5py", "matlab"),
        ("v73.mat", "pymatreader", "matlab"),
    ],
)
def test_a_missing_extra_is_named(files, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf'needs {module}.*pip install "smkem\[{extra}\]"'):
        read(files / name)


def write_oversized(folder, files):
    """Small files that stand for more data than the limits allow, or than memory holds."""
    import h5py
    import pyarrow as pa
    import pyarrow.parquet

    book = openpyxl.Workbook()
    book.active.append([1.5, 2.5])
    book.active.cell(1_000_000, 90, "stray")
    book.save(folder / "far.xlsx")

    repeats = (
        b'<table:table-row table:number-rows-repeated="9000"><table:table-cell office:value="1" '
        b'table:number-columns-repeated="10000" office:value-type="float"/></table:table-row>'
    )
    with (
        zipfile.ZipFile(files / "data.ods") as old,
        zipfile.ZipFile(folder / "big.ods", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b"</table:table>", repeats + b"</table:table>")
            )

    block = pa.table({name: pa.nulls(2_000_000, pa.float64()) for name in "ab"})
    packed = pa.ipc.IpcWriteOptions(compression="zstd")
    with (
        pa.parquet.ParquetWriter(folder / "big.parquet", block.schema) as parquet,
        pa.ipc.new_file(folder / "big.feather", block.schema, options=packed) as feather,
    ):
        for _ in range(6):
            parquet.write_table(block)
            feather.write_table(block)

    for name in ("v73.mat", "data.dta", "data.xls"):
        (folder / name).write_bytes((files / name).read_bytes())
    WRITERS["data.vhdr"](folder / "data.vhdr", pd.DataFrame(np.ones((10, 30))).add_prefix("c"))
    start = zlib.compress(struct.pack("<II", 14, 4 * 10**9) + bytes(1000))
    for name in ("v7.mat", "data.set"):
        variable = struct.pack("<II", 15, len(start)) + start
        (folder / name).write_bytes((files / name).read_bytes() + variable)
    with h5py.File(folder / "v73.mat", "a") as file:
        file.create_group("s").create_dataset("x", (10**9, 4), "f8", chunks=(1000, 4))
    for name in ("data.edf", "data.bdf"):
        header = bytearray((files / name).read_bytes())
        header[236:244] = b"1000000 "
        (folder / name).write_bytes(header[: int(header[184:192])])
    grown = ["data.dta", "data.xls", "data.edf", "data.bdf"]
    for name in [*grown, "data.eeg"]:
        # This takes no room on the disk.
        os.truncate(folder / name, 1200 * 10**6)
    names = ["far.xlsx", "big.ods", "big.parquet", "big.feather", "v73.mat", "data.vhdr"]
    return [folder / name for name in [*names, "v7.mat", "data.set", *grown]]


UNDER_A_CAP = """
import json, pathlib, resource, sys
import h5py, mne, pyarrow.dataset, pyarrow.parquet
from smkem._files import ReadOptions, read_file

used = int(pathlib.Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (used + 500_000_000,) * 2)
for name in sys.argv[1:]:
    try:
        read_file(pathlib.Path(name), ReadOptions(), [])
    except ValueError as error:
        print(json.dumps([name, str(error)]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
@pytest.mark.slow
def test_a_file_past_the_limit_is_refused_before_it_fills_memory(files, tmp_path):
    paths = list(map(str, write_oversized(tmp_path, files)))
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP, *paths], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    errors = dict(map(json.loads, done.stdout.splitlines()))
    assert [path for path in paths if "over the limit" not in errors.get(path, "")] == [], errors


def test_formatted_empty_cells_are_not_read(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in [["a", "b"], *FRAME.to_numpy().tolist()]:
        book.active.append(row)
    for row in range(1, 400):
        book.active.cell(row, 16384).number_format = "0.0"
    book.save(tmp_path / "far.xlsx")
    monkeypatch.setattr(options, "MAX_CELLS", 2 * 401)
    assert_allclose(read(tmp_path / "far.xlsx")[0].endog, FRAME)


DATES = pd.date_range("1999-01-01", periods=400, freq="QS", name="date")


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("dta", lambda frame, path: frame.to_stata(path, convert_dates={"date": "tq"})),
        ("parquet", pd.DataFrame.to_parquet),
        ("parquet", lambda frame, path: frame.to_period().to_parquet(path)),
        ("feather", lambda frame, path: frame.reset_index().to_feather(path)),
        ("ods", lambda frame, path: frame[:30].to_excel(path, engine="odf")),
        ("xlsx", pd.DataFrame.to_excel),
    ],
)
def test_dates_gaps_and_labels_in_typed_tables(tmp_path, suffix, write):
    frame = FRAME.set_axis(DATES).assign(note=pd.Categorical(["x", "y"] * 200))
    frame.iloc[3, 0] = np.nan
    write(frame, tmp_path / f"data.{suffix}")
    data, notes = read(tmp_path / f"data.{suffix}", end="2004")
    assert_allclose(data.endog, frame[["a", "b"]][:24])
    assert pd.PeriodIndex(data.endog.index, freq="Q").equals(DATES[:24].to_period())
    assert "as text: 'note'" in notes


def test_a_stata_file_is_limited_by_its_cells(files, monkeypatch):
    for module in (options, arrays):
        monkeypatch.setattr(module, "MAX_CELLS", 500)
    with pytest.raises(ValueError, match="502 cells, over the limit"):
        read(files / "data.dta")


def test_times_in_single_precision_are_regular(tmp_path):
    frame = FRAME.assign(time=np.arange(400) / 250 + 3).astype("float32")
    frame.to_stata(tmp_path / "data.dta", write_index=False)
    assert_allclose(read(tmp_path / "data.dta")[0].endog.index, np.arange(400) / 250 + 3)


def test_text_with_the_suffix_of_a_workbook_is_text(tmp_path):
    FRAME.to_csv(tmp_path / "data.xls", sep="\t", index=False)
    assert_allclose(read(tmp_path / "data.xls")[0].endog, FRAME)


PAIRS = FRAME[:40].round(3).to_numpy().tolist()
NOT_TABLES = {
    "JSON": json.dumps(PAIRS).replace("], ", "],\n"),
    "JSON lines": FRAME.to_json(orient="records", lines=True),
    "indented JSON": json.dumps({"values": PAIRS}, indent=1),
    "HTML": FRAME.to_html(),
    "XML": '<?xml version="1.0"?>\n' + "".join(f"<p> {a} {b} </p>\n" for a, b in PAIRS),
    "PDF": "%PDF-1.4\n" + "".join(f"{a} {b} l\n" for a, b in PAIRS),
    "settings": "[Places]\n" + "".join(f"Ch{i}=1,{a},{b}\n" for i, (a, b) in enumerate(PAIRS)),
    "header": "Brain Vision Data Exchange Header File Version 1.0\n" + FRAME.to_csv(),
    "log": "".join(f"INFO worker took {a} ms and used {b} MB\n" for a, b in PAIRS),
    "script": "import numpy as np\n" + "".join(f"{a}, {b},\n" for a, b in PAIRS),
}


@pytest.mark.parametrize("kind", NOT_TABLES)
def test_other_text_is_not_taken_for_a_table(tmp_path, kind):
    (tmp_path / "data.txt").write_text(NOT_TABLES[kind])
    with pytest.raises(ValueError, match="not a table of measurements"):
        read(tmp_path / "data.txt")


def test_an_instruments_settings_may_precede_its_table(tmp_path):
    settings = "[Setup]\n" + "".join(f"Gain{i}={i}\n" for i in range(30)) + "[Data]\n"
    (tmp_path / "data.txt").write_text(settings + FRAME.to_csv(index=False))
    assert_allclose(read(tmp_path / "data.txt")[0].endog, FRAME)


@pytest.mark.parametrize(
    ("name", "message"), [("a.eeg", "its .vhdr"), ("a.fdt", "its .set"), ("a.csv.gz", "unpack")]
)
def test_parts_and_archives_say_what_to_pass(tmp_path, name, message):
    FRAME.to_csv(tmp_path / name)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)
