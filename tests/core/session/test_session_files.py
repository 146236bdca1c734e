import codecs
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from craniux import CraniuxError, Param
from craniux.engine import registry
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session, preset_path, save_session, session_table
from craniux.session.saved import read_settings, write_settings
from tests.support import write


@pytest.mark.parametrize("preset", registry.installed("preset"))
def test_a_preset_is_the_same_once_saved_and_read(preset):
    config = load_session(preset)
    save_session(config, Path("saved.toml"))
    assert config.about.description
    assert session_table(load_session("saved.toml")) == session_table(config)


@pytest.mark.parametrize(
    ("encoding", "mark"), [("utf-8", codecs.BOM_UTF8), ("utf-16-le", codecs.BOM_UTF16_LE), ("utf-16-be", b"")]
)
def test_a_file_from_a_windows_editor_reads_alike(encoding, mark):
    text = preset_path("center-out").read_text(encoding="utf-8")
    Path("mine.toml").write_bytes(mark + text.replace("\n", "\r\n").encode(encoding))
    assert session_table(load_session("mine.toml")) == session_table(load_session("center-out"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("subjet = 'a'", "Did you mean 'subject'"),
        ("[Processing]", "Did you mean 'processing'"),
        ("session = -1", "session: -1 is refused"),
        ("[limits]\nhang_second = 1", "Did you mean 'hang_seconds'"),
        ("[processing]\ngain = 1,5", "a number a decimal point"),
        ('[acquisition]\nfile = "C:\\Users\\a.edf"', "single quotes"),
        ('[acquisition]\nfile = "C:\\temp\\b.edf"', "single quotes"),
        ('[acquisition]\nengine = "playback"\nfile = "data\\new.edf"', "single quotes"),
        ('[acquisition]\nengine = "playback"\nfile = "my data\\rest 1.set"', "single quotes"),
        ('[processing]\nengine = "code\\trial.py"', "single quotes"),
        ('[processing]\nload = "old\\best.json"', "single quotes"),
        ('[acquisition]\nfile = ""C:\\users\\a.edf""', "single quotes"),
        ("[protocol]\nseconds = 1", r"Write \[\[protocol\]\]"),
        ("[[protocol]]\ndo = ['train']", "Start it with a role"),
        ("[[protocol]]\ndo = ['processing.trian']", "Did you mean 'train'"),
        ("[[protocol]]\nset = { application.speed = -1 }", "out of range"),
        ("[[protocol]]\nset = { processing.dimensions = 1 }", "only live parameters"),
        ("[[application.stages]]\nstage = 'zscore'", "belongs to acquisition or processing"),
        ("[[processing.stages]]\nstage = 'zscore'\n" * 2, "two stages have this id"),
        ("[processing]\nengine = 'populationvector'", "Did you mean 'population-vector'"),
        ("[processing]\ngain = nan", "processing.gain: nan is not a number"),
        ("[acquisition]\ndepth = 2", "acquisition.depth: 2.0 is out of range. Use a value from 0 to 1"),
        ("[acquisition]\nexclude = ['ch99']", "Unknown channel 'ch99'"),
        ("a = " + "[" * 5000, "nested deeper"),
        ("#" * 5_000_000, "over the limit"),
        ("format_version = 2", "Update it"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named(text, cause):
    write("mine.toml", f"extends = 'center-out'\n{text}")
    with pytest.raises(CraniuxError, match=cause):
        LocalRing(load_session("mine.toml"))


def test_a_file_cannot_extend_itself():
    with pytest.raises(CraniuxError, match="circle"):
        load_session(write("mine.toml", "extends = 'mine.toml'"))


def test_parameters_belong_to_their_engine_and_paths_to_their_file():
    Path("lab/data").mkdir(parents=True)
    np.savez("lab/data/a.npz", signal=np.zeros((900, 2)), rate=1200)
    write(
        "lab/mine.toml",
        "extends = 'center-out'\n[acquisition]\ndepth = 0.1\n[acquisition.engines.playback]\nfile = 'data\\a.npz'",
    )
    assert LocalRing(load_session("lab/mine.toml")).chains["acquisition"].engine.depth == 0.1
    ring = LocalRing(load_session("lab/mine.toml", {"acquisition.channels": "CH2", "acquisition.engine": "Playback"}))
    assert ring.producer.signal.channels == ("ch2",)


def test_a_protocol_skips_what_another_engine_lacks_and_says_so():
    changes = {"processing.engine": "template", "protocol": "fitting,control", "protocol.control.trials": "1"}
    save_session(load_session("center-out", changes), Path("saved.toml"))
    events = [text for turn in LocalRing(load_session("saved.toml")) for _, _, text in turn.events]
    assert sum("skips" in text for text in events) == 2
    assert "control" in events


def test_a_failed_step_can_go_back_until_its_attempts_are_spent():
    changes = {
        "protocol": "baseline,fitting",
        "protocol.fitting.on_failure": "baseline",
        "processing.zscore.baseline_seconds": 0.1,
    }
    steps = []
    with pytest.raises(CraniuxError, match="There are 0 examples"):
        for turn in LocalRing(load_session("center-out", changes)):
            steps += [text for kind, _, text in turn.events if kind == "step"]
    assert steps == ["baseline", "fitting"] * 3


WORDS = "processing.acquisition.protocol.limits.evaluate.stages.devices.engine.load.zscore.stage.control.seed."
KEYS = st.lists(st.sampled_from(WORDS.split(".")), min_size=1, max_size=3)


@given(KEYS, st.text(max_size=8) | st.integers(-1, 3) | st.lists(st.integers(), max_size=2))
def test_any_key_is_taken_or_refused_by_name(key, value):
    try:
        config = load_session("center-out", {".".join(key): value})
    except CraniuxError as error:
        assert str(error)
    else:
        assert tomllib.loads(tomli_w.dumps(session_table(config)))


@pytest.mark.parametrize(
    ("declared", "typed", "value"),
    [
        (Param(1.0, ""), " 2 ", 2.0),
        (Param("", ""), "007", "007"),
        (Param(False, ""), "True", True),
        (Param(["a"], ""), "C3, 4", ["C3", "4"]),
        (Param([0.0], ""), "[8, 13]", [8.0, 13.0]),
        (Param(None, "", kind=float | None), "auto", None),
        (Param("mean", "", choices=["mean"]), "Mean", "mean"),
    ],
)
def test_text_is_read_by_the_declared_type(declared, typed, value):
    assert repr(declared.validate(typed)) == repr(value)


def test_saved_settings_come_back_exactly_and_overwrite_no_other_file():
    model = {
        "a": np.random.default_rng(0).normal(size=(3, 2)),
        "b": np.array([1 + 2j], np.complex64),
        "c": np.zeros((0, 2), int),
    }
    settings = {"": {"reference": "x", "parameters": {"name": "µ"}, "models": {"model": model}, "signal": None}}
    write_settings(Path("a.json"), "processing", settings)
    np.testing.assert_equal(read_settings(Path("a.json"), "processing"), settings)
    with pytest.raises(CraniuxError, match="not a whole settings file"):
        read_settings(write("b.json", Path("a.json").read_text(encoding="utf-8")[:-5]), "processing")
    with pytest.raises(CraniuxError, match="not a settings file"):
        write_settings(write("notes.txt", "notes"), "processing", settings)


@pytest.mark.parametrize("text", ["A: left\tB: right", "Two lines,\nand see notes.txt", "open\r"])
def test_other_text_may_have_escapes(text):
    path = write("mine.toml", f'extends = "center-out"\ndescription = {json.dumps(text)}')
    assert session_table(load_session(path))["description"] == text
