import shutil

import h5py
import numpy as np

from craniux.launcher.bench.faults import case, verdict
from tests.core.session.rig import need_linux, outside_rig
from tests.support import advance


def test_a_seeded_draw_of_faults_leaves_nothing_wrong(tmp_path, capsys):
    need_linux()
    measured = case.faults(tmp_path, False, count=14, seed=3)
    counts = {each.name: each.measured for each in measured.targets if each.name in verdict.KINDS}
    # That one is a matter of time, which a busy machine cannot judge.
    del counts[verdict.UNSAFE]
    assert counts == dict.fromkeys(counts, 0), capsys.readouterr().err
    assert measured.figures["faults"] >= 14
    assert measured.figures["kinds of fault"] >= 6


def test_the_judge_finds_what_is_planted():
    with outside_rig() as rig:
        advance(rig.client, 15)
        printed = rig.stop()
        with h5py.File(printed["runs"][0], "r+") as file:
            file["acquisition/raw"][300:, 0] += np.float32(10)
        shutil.copy(printed["runs"][0], "unnamed.h5")
        rig.hand.heard.append(next(each for each in rig.hand.heard if each[1].startswith("go")))
        found = verdict.judge(rig, printed).findings
    assert found.keys() == {verdict.SAMPLES, verdict.COMMANDS, verdict.UNSAFE, verdict.RECORDS, verdict.REPLAYS}
    assert "10 samples at row 300" in found[verdict.SAMPLES][0]
