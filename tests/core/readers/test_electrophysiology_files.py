"""NWB as pynwb writes it, and the files of Blackrock, Intan and Open Ephys as their specifications lay them out."""

import datetime
import gc
import json
import struct
from pathlib import Path

import numpy as np
import pytest

import craniux
from tests.core.readers.files import events, opened, values
from tests.support import cli, need_module

COUNTS = np.arange(512, dtype="<i2").reshape(256, 2) - 100


def test_nwb_with_timestamps_factors_and_trials():
    pynwb = need_module("pynwb")
    nwb = pynwb.NWBFile("a", "b", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    group = nwb.create_electrode_group("g", "g", "cortex", nwb.create_device(name="d"))
    nwb.add_electrode_column("label", "Its name.")
    for label in "abc":
        nwb.add_electrode(group=group, location="cortex", label=label)
    times = 20 + np.arange(256) / 100 + 3 * (np.arange(256) >= 100)
    region = nwb.create_electrode_table_region([2, 0], "Two.")
    scaling = {"conversion": 1e-6, "channel_conversion": [1.0, 2.0], "offset": 1e-5}
    nwb.add_acquisition(
        pynwb.ecephys.ElectricalSeries(name="e", data=COUNTS, electrodes=region, timestamps=times, **scaling)
    )
    nwb.add_trial_column("condition", "Its side.")
    for start, side in ((20.5, "left"), (24.5, "right"), (99.0, "late")):
        nwb.add_trial(start_time=start, stop_time=start + 0.2, condition=side)
    with pynwb.NWBHDF5IO("r.nwb", "w") as file:
        file.write(nwb)
    with opened("r.nwb") as recording:
        assert (recording.channels, recording.rate, recording.gaps) == (["c", "a"], 100, [100])
        assert values(recording) == pytest.approx(COUNTS * [1, 2] + 10)
        assert events(recording) == [(50, "left"), (150, "right")] and "1 events" in recording.warnings[0]


def test_a_run_plays_the_same_from_its_nwb_export():
    need_module("pynwb")
    [path] = craniux.run_session("move-idle", {"application.cue_seconds": 0.5}, seconds=2, fast=True).runs
    cli("convert", path, "--to", "nwb", "-o", "r.nwb")
    with opened(path) as run, opened("r.nwb") as exported:
        assert (exported.channels, events(exported)) == (run.channels, events(run)) and run.markers
        assert values(exported) == pytest.approx(values(run))


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_blackrock_with_a_pause():
    need_module("neo")
    channels = b"".join(
        struct.pack("<2sH16sBB4h16sIIHIIH", b"CC", n, b"elec%d" % n, 1, n, -32764, 32764, -8191, 8191, b"uV", *[0] * 6)
        for n in (1, 2)
    )
    date = (2020, 1, 3, 1, 10, 0, 0, 0)
    header = struct.pack(
        "<8sBBI16s256sII8HI", b"NEURALCD", 2, 3, 314 + len(channels), b"1 kS/s", b"", 30, 30000, *date, 2
    )
    packets = (
        struct.pack("<BII", 1, stamp, 128) + rows.tobytes()
        for stamp, rows in ((0, COUNTS[:128]), (90000, COUNTS[128:]))
    )
    Path("r.ns2").write_bytes(header + channels + b"".join(packets))
    with opened("r.ns2") as recording:
        assert (recording.channels, recording.rate, recording.gaps) == (["elec1", "elec2"], 1000, [128])
        assert values(recording) == pytest.approx(COUNTS / 4)
    # neo leaves a file open, which must not be blamed on a later test.
    del recording
    gc.collect()


def test_intan_with_a_digital_input():
    need_module("neo")

    def text(words):
        return struct.pack("<I", 2 * len(words)) + words.encode("utf-16-le")

    def group(name, kind, channels):
        listed = (text(each) * 2 + struct.pack("<10h2f", n, n, kind, 1, n, *[0] * 7) for n, each in enumerate(channels))
        return text(name) * 2 + struct.pack("<3h", 1, len(channels), len(channels) * (kind == 0)) + b"".join(listed)

    header = struct.pack("<I2hfh6fh2f", 0xC6912702, 2, 0, 20000, 0, *[0] * 6, 0, 0, 0) + text("") * 3
    header += struct.pack("<2h", 0, 0) + text("n/a") + struct.pack("<h", 2)
    header += group("A", 0, ["A-000", "A-001"]) + group("DIN", 4, ["DIN-00", "DIN-01"])
    bits = np.zeros(256, "<u2")
    bits[200:210] = 2
    blocks = (
        np.arange(256, dtype="<i4")[part].tobytes()
        + (COUNTS[part].T.astype(int) + 32768).astype("<u2").tobytes()
        + bits[part].tobytes()
        for part in (np.s_[:128], np.s_[128:])
    )
    Path("r.rhd").write_bytes(header + b"".join(blocks))
    with opened("r.rhd") as recording:
        assert (recording.channels, recording.rate, events(recording)) == (["A-000", "A-001"], 20000, [(200, "DIN-01")])
        assert values(recording) == pytest.approx(COUNTS * 0.195, abs=1e-6)


def test_open_ephys_binary_with_a_ttl_line():
    need_module("neo")
    folder, name = Path("Record Node 101/experiment1/recording1"), "Acquisition_Board-100.Rhythm Data"
    signal, ttl = folder / "continuous" / name, folder / "events" / name / "TTL"
    for each in (signal, ttl):
        each.mkdir(parents=True)
    COUNTS.tofile(signal / "continuous.dat")
    for place, numbers in ((signal, 9000 + np.arange(256)), (ttl, np.array([9050, 9060]))):
        np.save(place / "sample_numbers.npy", numbers)
        np.save(place / "timestamps.npy", numbers / 30000)
    np.save(ttl / "states.npy", np.array([3, -3], np.int16))
    np.save(ttl / "full_words.npy", np.array([4, 0], np.uint64))
    channels = [{"channel_name": f"CH{n}", "bit_volts": 0.195, "units": "uV"} for n in (1, 2)]
    common = {"sample_rate": 30000.0, "stream_name": "Rhythm Data"}
    structure = {
        "GUI version": "0.6.7",
        "continuous": [{**common, "folder_name": f"{name}/", "num_channels": 2, "channels": channels}],
        "events": [{**common, "folder_name": f"{name}/TTL/", "channel_name": "TTL Input", "type": "int16"}],
    }
    (folder / "structure.oebin").write_text(json.dumps(structure))
    with opened(folder / "structure.oebin") as recording:
        assert (recording.channels, recording.rate, events(recording)) == (["CH1", "CH2"], 30000, [(50, "3")])
        assert values(recording) == pytest.approx(COUNTS * 0.195)
