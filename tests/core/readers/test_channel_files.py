from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from craniux import CraniuxError, Signal
from craniux.engine.naming import named, new_names
from craniux.numerics import montage
from craniux.readers.channel_files import read_channel_file

OWN = ["Fp1", "Fp2", "C3"]


def read(text, name="cap.txt", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return read_channel_file(Path(name), OWN)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "C3\nCz\nEOG left\n",
        "C3, Cz, EOG left",
        "# my cap\r\n\r\nC3\r\nCz\r\n EOG left \r\n",
        'Our cap;\nChannel;Name\n1;C3\n2;Cz\n3;"EOG left"\n;\n',
        "c3=EOG left\nFp1=C3\nFp2=Cz",
        "name\ttype\tunits\nC3\tEEG\tuV\nCz\tEEG\tuV\nEOG left\tEOG\tuV",
    ],
)
def test_names_are_read_as_people_write_them(text, encoding):
    found = read(text, encoding=encoding)
    assert (found.names, found.positions) == (["C3", "Cz", "EOG left"], {})


def test_positions_are_taken_unless_their_axes_are_others():
    table = "name\tx\ty\tz\nC3\t-56\t0\t77\nFz\t0\t56\t77\nEOG\tn/a\tn/a\tn/a"
    assert read(table).positions == {"C3": [-56, 0, 77], "Fz": [0, 56, 77]}
    turned = read(table.replace("x\ty", "y\tx"))
    assert (turned.names, turned.positions) == (["C3", "Fz", "EOG"], {}) and "right ear" in turned.caveat
    assert read("Name;X;Y;Z\nA;0,5;0;1\nB;1;0;0\nC;0;1;0").positions["A"] == [0.5, 0, 1]
    found = read("1 -90 0.2 C3\n2 0 0.2 Fz\n3 90 0.2 C4\n", "cap.loc")
    placed = montage.places(found.names, found.positions)
    assert len(found.positions) == 3 and np.allclose(placed, montage.positions(["C3", "Fz", "C4"]), atol=0.01)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("C3\nCz\nC4\nPz", "names 4 channels, and the source has 3"),
        ("T7,C3\nFp1,Cz", "no channel 'T7'"),
        ("", "no channel's"),
        ("name,x,y,z", "no channel's"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(text, cause):
    with pytest.raises(CraniuxError, match=cause):
        read(text)


@given(st.text(alphabet='Cz3x1,;\t =\n"#name', max_size=40))
def test_any_text_gives_names_or_a_refusal(text):
    try:
        assert len(read(text).names) == len(OWN)
    except CraniuxError as error:
        assert "cap.txt" in str(error)


def test_names_can_trade_places_and_keep_their_units():
    signal = Signal(("a", "b", "c"), 1, 1, channel_units=("µV", "g", "µV"))
    renamed = named(signal, ["a=b", " B = a "], {"c": [0, 0, 2]})
    assert (renamed.channels, renamed.channel_units) == (("b", "a", "c"), signal.channel_units)
    for entries, cause in [
        (["C3", "C4"], "2 names for 3"),
        (["Fp1=c3"], "Two channels would be called"),
        (["Fp1=A", "fp1=B"], "two names"),
        (["Fp1=A", "B"], "either"),
        (["Fp1="], "cannot name"),
        (["Fp3=A"], "Unknown channel"),
    ]:
        with pytest.raises(CraniuxError, match=cause):
            new_names(OWN, entries)
    with pytest.raises(CraniuxError, match="not all 0"):
        named(signal, [], {"a": [0, 0, 0]})
