import re
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import craniux
from craniux.converters import streaming
from craniux.converters.mat import version5, version73
from craniux.converters.mat.export import to_mat, to_mat73
from craniux.converters.mat.values import field_names
from tests.support import cli, need_module, need_program


def ignore(count):
    pass


def octave(script):
    done = subprocess.run(
        [need_program("octave"), "--no-gui", "--no-window-system", "--norc", "--quiet", "--eval", script],
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_every_variable_is_there_with_its_blocks(center_out_run):
    cli("convert", center_out_run.runs[0], "--to", "mat", "-o", "run.mat")
    mat = scipy.io.loadmat("run.mat", simplify_cells=True)
    with craniux.open_run(center_out_run.runs[0]) as run:
        np.testing.assert_array_equal(mat["acquisition"]["raw"]["value"], run.raw[:], strict=True)
        for section in ("sampled", "controls"):
            found = {
                f"{role}.{each['name']}": each
                for role in ("acquisition", "processing", "application")
                for each in mat[role][section].values()
            }
            assert found.keys() == getattr(run, section).keys()
            for key, variable in getattr(run, section).items():
                np.testing.assert_array_equal(np.ravel(found[key]["block"]), variable.blocks)
                if variable.layout == "numbers":
                    np.testing.assert_array_equal(found[key]["value"], variable.values.squeeze())
    assert mat["application"]["sampled"]["position"]["unit"] == "half screens"
    assert mat["metadata"]["results"]["trials"] == 24
    assert mat["trials"]["target"].shape == (40, 2)


def test_octave_reads_the_same_values(awkward, small_pieces):
    to_mat(awkward, Path("run.mat"), ignore)
    numbers = {
        "double(acquisition.raw.value) .* acquisition.raw.scale": awkward.signal(),
        "s.cube.value": awkward["processing.cube"].values,
        "s.peaks.value{6}": [[5, 6], [7, 8]],
        "s.xend.value(1:3)": [1, 0, 1],
        "[real(s.gr__e.value(4)), imag(s.gr__e.value(4))]": [3, 2],
        "s.huge.value(4) - int64(2)^60": 3,
        "[c.gain.block, c.gain.time, c.gain.value]": [[0, 0, 1], [10, 1, 2], [20, 2, 3]],
        "c.a_b.value": 1,
        "squeeze(c.a_b_2.value(2, :, :))": [[0, 3, 6], [9, 12, 15]],
        "[s.mixed.value{3}.x1st_2, s.mixed.value{3}.x1st]": [1, 2],
        "events.sample": [each.sample for each in awkward.events()],
    }
    texts = {
        "c.a_b_2.name": "a.b",
        "s.gr__e.name": "größe",
        "c.gain.unit": "1/µV",
        "s.word.value{3}": '5 µV, "so"',
        "s.word.value{5}": "😀",
        "s.mixed.value{3}.original_names.x1st_2": "1st",
        "acquisition.raw.channel_names{5}": "Öl EMG",
        "metadata.investigators{1}": "Ingrid Vestergaard",
        "[class(s.peaks.value), class(s.xend.value)]": "celllogical",
        "[class(s.cube.value), class(s.cube.block)]": "singledouble",
        "mat2str(size(s.cube.value))": "[40 2 3 4]",
        "mat2str(size(s.peaks.value{1}))": "[0 2]",
    }
    lines = octave(
        "load('run.mat'); s = processing.sampled; c = processing.controls;"
        + "".join(f"printf('%.17g ', {each}); printf('\\n');" for each in numbers)
        + "".join(f"disp({each});" for each in texts)
    )
    for line, (expression, expected) in zip(lines, numbers.items(), strict=False):
        np.testing.assert_array_equal(np.array(line.split(), float), np.ravel(expected, "F"), expression)
    assert lines[len(numbers) :] == list(texts.values())


def test_version_73_holds_the_same(awkward, small_pieces):
    to_mat73(awkward, Path("run.mat"), ignore)
    library = need_module("hdf5storage")
    mat = library.loadmat(
        "run.mat", variable_names=["acquisition", "processing"], options=library.Options(structs_as_dicts=True)
    )
    sampled = mat["processing"]["sampled"]
    np.testing.assert_array_equal(mat["acquisition"]["raw"]["value"], awkward.raw[:], strict=True)
    np.testing.assert_array_equal(sampled["cube"]["value"], awkward["processing.cube"].values, strict=True)
    np.testing.assert_array_equal(sampled["peaks"]["value"][5, 0], [[5, 6], [7, 8]])
    assert sampled["peaks"]["value"][0, 0].shape == (0, 2)
    assert sampled["gr__e"]["value"][3, 0] == 3 + 2j
    assert sampled["xend"]["value"].dtype == bool
    assert sampled["mixed"]["value"][1, 0].item() == sampled["mixed"]["value"][5, 0].item() == "-x"
    assert sampled["gr__e"]["name"].item() == "größe"
    lines = octave("warning('off', 'all'); m = load('run.mat'); printf('%d ', m.acquisition.raw.value(:, 2))")
    assert list(map(int, lines[0].split())) == awkward.raw[:, 1].tolist()


def test_structs_of_version_73_list_their_fields_in_order():
    version73.write(Path("73.mat"), {"s": {"zeta": 1, "b": {"y": 1, "x": 2}, "alpha": "text"}})
    with h5py.File("73.mat") as file:
        listed = {name: [each.tobytes() for each in file[name].attrs["MATLAB_fields"]] for name in ("s", "s/b")}
    assert listed == {"s": [b"zeta", b"b", b"alpha"], "s/b": [b"y", b"x"]}
    assert need_module("hdf5storage").loadmat("73.mat")["s"].dtype.names == ("zeta", "b", "alpha")


def test_a_character_beyond_the_basic_plane_is_two_units_as_in_matlab():
    version5.write(Path("5.mat"), {"x": "a😀b", "y": "µ"})
    content = Path("5.mat").read_bytes()
    assert np.frombuffer(content[160:168], "<i4").tolist() == [1, 4]
    assert np.frombuffer(content[184:200], "<u2").tolist() == [4, 0, 8, 0, 0x61, 0xD83D, 0xDE00, 0x62]
    assert scipy.io.loadmat("5.mat")["y"] == ["µ"]


@pytest.mark.parametrize("spare", [0, -1])
def test_a_struct_over_the_limit_makes_it_version_73(awkward, monkeypatch, spare):
    to_mat(awkward, Path("first.mat"), ignore)
    with open("first.mat", "rb") as file:
        largest = max(len(each.getvalue()) - 128 for _, each in scipy.io.matlab.varmats_from_mat(file))
    monkeypatch.setattr(version5, "MOST_BYTES", largest + spare)
    to_mat(awkward, Path("second.mat"), ignore)
    assert scipy.io.matlab.matfile_version("second.mat") == ((2, 0) if spare else (1, 0))


@given(st.lists(st.text(max_size=80) | st.from_regex(r"(x?end|n{62}|a)[._-]?[2b]?", fullmatch=True), unique=True))
def test_names_are_legal_and_distinct(names):
    fields = field_names(names)
    assert len(set(fields)) == len(names)
    for name, field in zip(names, fields, strict=True):
        assert re.fullmatch(r"(?!end$)[A-Za-z][A-Za-z0-9_]{0,62}", field)
        assert field == name or field_names([name]) != [name]


@given(
    arrays.arrays(
        st.sampled_from(["?", "i1", "u1", "i2", "u2", "i4", "u4", "f2", "f4", ">f8", "c8", "c16"]),
        arrays.array_shapes(min_dims=2, max_dims=4, max_side=3),
    )
)
def test_any_array_comes_back(array):
    version5.write(Path("5.mat"), {"x": array})
    np.testing.assert_array_equal(scipy.io.loadmat("5.mat")["x"], array)
    assert version5.size_of(array, "x") == Path("5.mat").stat().st_size - 128
    version73.write(Path("73.mat"), {"x": array})
    with h5py.File("73.mat") as file:
        stored = file["x"][()]
    np.testing.assert_array_equal((stored.view(array.dtype) if stored.dtype.names else stored).T, array)


@given(
    st.integers(1, 40),
    st.integers(1, 9),
    st.integers(1, 400),
    st.integers(1, 4000),
    st.sampled_from(["f8", "i2", "c8"]),
)
def test_a_long_array_comes_back_however_it_is_cut_into_pieces_bands_and_chunks(length, width, piece, room, kind):
    array = np.arange(length * width * 3).reshape(length, width, 3).astype(kind)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streaming, "PIECE_VALUES", piece)
        patch.setattr(version5, "_FEW_COLUMNS", 6)
        patch.setattr(version5, "_BAND_BYTES", room)
        patch.setattr(version73, "_CHUNK_BYTES", room)
        version5.write(Path("5.mat"), {"x": streaming.Rows(array, ignore), "after": "text"})
        version73.write(Path("73.mat"), {"x": streaming.Rows(array, ignore)})
    np.testing.assert_array_equal(scipy.io.loadmat("5.mat")["x"], array)
    with h5py.File("73.mat") as file:
        np.testing.assert_array_equal(file["x"][()].view(kind).T, array)
