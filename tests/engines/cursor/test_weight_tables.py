"""Weights for `linear`: by hand, by feature name, and from tables as people save them."""

from pathlib import Path

import numpy as np
import pytest

from craniux import CraniuxError
from tests.engines.support import Driven, described

SIGNAL = described(["C3..", "Cz..", "C4.."], 20, 0.05)
WEIGHTS = [[1.5, 0, -2], [0.25, 0, 3]]


def weights_in_effect(signal=SIGNAL, **parameters):
    decoder = Driven("processing", "linear", signal, **parameters)
    return np.transpose([decoder.step(row.reshape(1, *signal.shape)).control for row in np.eye(signal.size)]).tolist()


def from_table(content, signal=SIGNAL, **parameters):
    Path("w.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return weights_in_effect(signal, weights_file="w.csv", **parameters)


def test_weights_by_hand_and_by_name():
    assert weights_in_effect(weights=WEIGHTS) == WEIGHTS
    assert weights_in_effect(features=["c4", "C3"], weights=[[-2, 1.5], [3, 0.25]]) == WEIGHTS
    spectrum = SIGNAL.replace(frequencies=[15, 75])
    assert weights_in_effect(spectrum, dimensions=1, features=["cz  75\xa0hz"], weights=[[2]]) == [[0, 0, 0, 2, 0, 0]]
    with pytest.raises(CraniuxError, match=r"2 rows .* of 3 weights"):
        weights_in_effect(weights=[[1, 2], [3, 4]])


@pytest.mark.parametrize(
    "content",
    [
        "1.5,0,-2\n0.25,0,3\n",
        "1.5 0.25\n0 0\n-2 3\n",
        "feature,x,y\nC3,1.5,0.25\nC4,-2,3\n",
        "feature,Y,X\nc4,3,-2\nc3,0.25,1.5\n",
        "C3,C4\n1.5,-2\n0.25,3\n",
        ",C4,C3\ny,3,0.25\nx,-2,1.5\n",
        ",C3,Cz,C4\n0,1.5,0,-2\n1,0.25,0,3\n",
        ",x,y\n0,1.5,0.25\n1,0,0\n2,-2,3\n",
        "\ufeffWeights of Monday\r\n\r\nfeature;x;y\r\nC3;1,5;0,25\r\n;;\r\nC4;-2;3\r\n",
        "feature\tx\ty\r\nC3\t1.5\t0.25\r\nC4\t-2\t3\r\n".encode("utf-16"),
    ],
)
def test_tables_of_every_layout_give_the_same_weights(content):
    assert from_table(content) == WEIGHTS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("feature,x,y\nC3,1,2\nC44,3,4\n", "Unknown feature 'C44'. Did you mean 'C4'"),
        ("feature,x,y\nC3,1,2\nc3,3,4\n", "'C3' is named twice"),
        ("feature,up,right\nC3,1,2\nC4,3,4\n", "named x, y"),
        ("1,2,3,4\n5,6,7,8\n", "4 features, and the signal has 3"),
        ("feature,x,y\nC3,1,2\nC4,3,nan\n", "line 3"),
        ("", "w.csv"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(content, cause):
    with pytest.raises(CraniuxError, match=f"processing.weights_file: .*{cause}"):
        from_table(content)


def test_a_square_table_without_names_is_not_guessed():
    with pytest.raises(CraniuxError, match="either way round"):
        from_table("1,2,3\n4,5,6\n7,8,9\n", dimensions=3)
