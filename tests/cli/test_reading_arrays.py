import numpy as np
import pytest
from scipy.io import savemat

from smkem._files import ReadOptions, arrays, matlab, read_file

CUBE = np.random.default_rng(0).normal(size=(4, 30, 3))
MATRIX = CUBE[0]


@pytest.fixture
def read(tmp_path):
    def read(suffix, content, **options):
        path, notes = tmp_path / f"data.{suffix}", []
        if isinstance(content, bytes):
            path.write_bytes(content)
        elif suffix == "npy":
            np.save(path, content)
        elif suffix == "npz":
            np.savez(path, **content)
        else:
            savemat(path, content)
        return read_file(path, ReadOptions(**options), notes), " ".join(notes)

    return read


def assert_holds(recording, values):
    np.testing.assert_array_equal(recording.endog, np.reshape(values, (-1, values.shape[-1])))


def test_names_and_rate_carry_over(read):
    recording, notes = read("npz", {"data": CUBE, "fs": 200, "ch_names": list("abc"), "age": 3})
    assert_holds(recording, CUBE)
    assert (recording.fs, list(recording.endog.columns)) == (200, list("abc"))
    assert recording.endog.index.levshape == (4, 30)
    assert "not used: 'age'" in notes
    recording, notes = read("npz", {"data": CUBE, "fs": 200}, fs=100)
    assert recording.fs == 100
    assert "200 Hz, but --fs 100" in notes


@pytest.mark.parametrize(
    ("suffix", "stored", "axes", "expected"),
    [
        ("npy", MATRIX.T, "channel,time", MATRIX),
        ("npy", CUBE.transpose(0, 2, 1), "trials,channels,time", CUBE),
        ("mat", {"X": CUBE.transpose(2, 1, 0)}, "channel,time,trial", CUBE),
    ],
)
def test_another_order_of_axes_is_asked_for(read, suffix, stored, axes, expected):
    with pytest.raises(ValueError, match=f"--axes {axes.replace('s', '')}"):
        read(suffix, stored)
    assert_holds(read(suffix, stored, axes=axes)[0], expected)
    with pytest.raises(ValueError, match="each axis"):
        read(suffix, stored, axes="time,time")


def test_a_matlab_struct_with_trials_of_unequal_length(read):
    cells = np.empty(2, dtype=object)
    cells[:] = CUBE[0].T, CUBE[1, :20].T
    struct = {"trial": cells, "fsample": 250.0, "label": np.array(["Fz", "Cz", "Pz"], dtype=object)}
    recording, _ = read("mat", {"data": struct}, axes="channel,time", columns=["Pz", "Fz"])
    assert_holds(recording, np.vstack([CUBE[0], CUBE[1, :20]])[:, [2, 0]])
    assert recording.fs == 250


def test_vectors_and_records_are_columns(read):
    columns = {"t": np.arange(30) / 10, "x": MATRIX[:, 0], "y": MATRIX[:, 1]}
    records = np.rec.fromarrays(columns.values(), names=list(columns))
    for recording, notes in (read("mat", columns), read("npy", records)):
        assert_holds(recording, MATRIX[:, :2])
        assert "Times come from 't'" in notes


def test_a_column_of_times_is_not_a_channel(read):
    recording, notes = read("npy", np.column_stack([np.arange(30) / 200, MATRIX]))
    assert_holds(recording, MATRIX)
    assert "times or row numbers" in notes


def test_a_large_file_stays_on_disk_unless_it_is_transformed(read, monkeypatch):
    monkeypatch.setattr(arrays, "_MAP_FROM_BYTES", 100)
    recording, _ = read("npy", MATRIX.T, axes="channel,time")
    assert isinstance(recording.endog, np.memmap)
    assert_holds(recording, MATRIX)
    del recording
    assert_holds(read("npy", CUBE, diff=[])[0], np.diff(CUBE, axis=1))


def test_one_of_several_arrays_is_chosen(read):
    content = {"raw": CUBE, "mean": MATRIX}
    with pytest.raises(ValueError, match=r"'raw', 'mean' with --variable"):
        read("npz", content)
    assert_holds(read("npz", content, variable="mean")[0], MATRIX)


V73 = b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(400)


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        ("npy", np.array([{}, []], dtype=object), "not a readable"),
        ("npz", {"data": np.array([{}, []], dtype=object)}, "never loaded"),
        ("npy", MATRIX * 1j, "complex"),
        ("npy", CUBE[None], "save it as"),
        ("npy", np.ones((150, 129)), "129 channels are over the limit"),
        ("npy", b"a,b\n1,2\n", "not a readable"),
        ("npz", b"PK\x03\x04 cut short", "not a readable"),
        ("mat", b"a,b\n1,2\n" * 40, "not a readable"),
        ("mat", V73, "-v7"),
    ],
)
def test_faults_are_named(read, suffix, content, message):
    with pytest.raises(ValueError, match=message):
        read(suffix, content)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_an_archive_is_refused_by_its_unpacked_size(read, monkeypatch, suffix):
    monkeypatch.setattr(matlab if suffix == "mat" else arrays, "MAX_ARCHIVE_BYTES", 1000)
    with pytest.raises(ValueError, match="over the limit"):
        read(suffix, {"data": CUBE})
