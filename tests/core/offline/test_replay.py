import shutil

import h5py
import numpy as np
import pytest

import craniux
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session
from tests.support import cli, cli_json, write


def test_a_run_replays_and_its_seed_gives_it_again_without_the_ring(center_out_run):
    assert cli_json("replay", center_out_run.runs[0]) == {
        "identical": True,
        "blocks": center_out_run.blocks,
        "difference": "",
    }
    controls = [
        turn.outputs["processing.control"] for turn in LocalRing(load_session("center-out"), center_out_run.seed)
    ]
    with craniux.open_run(center_out_run.runs[0]) as run:
        assert np.array_equal(run["processing.control"].values, controls)


@pytest.mark.parametrize(
    ("dataset", "row", "difference"),
    [
        ("acquisition/raw", 40 * 30 + 5, "Block 30: acquisition.ar-spectrum"),
        ("application/sampled/position/value", 250, "Block 250: application.position"),
    ],
)
def test_one_changed_bit_is_found(center_out_run, dataset, row, difference):
    shutil.copy(center_out_run.runs[0], "changed.h5")
    with h5py.File("changed.h5", "r+") as file:
        file[dataset][row] = np.nextafter(file[dataset][row], np.float32(np.inf))
    assert difference in cli("replay", "changed.h5", code=1).stdout


def test_what_if_gives_another_decoders_control_signal(center_out_run):
    path = center_out_run.runs[0]
    with craniux.open_run(path) as run:
        recorded = run["processing.control"].values
    assert craniux.replay(path, {"application.speed": 0.8}).identical
    cli("replay", path, "--set", "processing.gain=2", "-o", "doubled.npz")
    with np.load("doubled.npz") as doubled:
        assert np.array_equal(doubled["control"], 2 * recorded)
    other = craniux.replay(path, {"processing.engine": "ole", "acquisition.ar-spectrum.order": 10})
    assert 0.7 < np.corrcoef(other.control.ravel(), recorded.ravel())[0, 1] < 0.999
    with pytest.raises(craniux.CraniuxError, match="samples are recorded"):
        craniux.replay(path, {"acquisition.depth": 0})


def test_any_mix_of_values_is_recorded_and_replays():
    write(
        "mixed.py",
        """
        import numpy as np
        from craniux import Output, Processing

        class Mixed(Processing):
            growing, words, table, seldom = (Output("") for _ in range(4))

            def process(self, block):
                self.growing = np.ones((block.index % 3, 2))
                self.words = "µ" * (block.index % 2)
                self.table = {"draw": self.rng.random(), "list": [1, "a"]}
                if block.index == 7:
                    self.seldom = True
        """,
    )
    changes = {"acquisition.engine": "template", "processing.engine": "mixed.py"}
    with craniux.start_session("playback", changes, seconds=0.5, fast=True, one_process=True) as session:
        outcome = session.wait()
    with craniux.open_run(outcome.runs[0]) as run:
        assert len(run.raw) == 125
        assert [each.shape for each in run["processing.growing"].values[:3]] == [(0, 2), (1, 2), (2, 2)]
        assert run["processing.words"].values[:2] == ["", "µ"]
        assert run["processing.table"].values[0]["list"] == [1, "a"]
        assert (list(run["processing.seldom"].blocks), list(run["processing.seldom"].values)) == ([7], [True])
    assert craniux.replay(outcome.runs[0]).identical
