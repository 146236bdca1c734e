from pathlib import Path

import pytest

import craniux

ENGINES = Path(__file__).with_name("awkward_engines.py").as_posix()
SESSION = f"""
subject = "Quill"
investigators = ["Ingrid Vestergaard"]
description = "Ada Quill at home"
acquisition = {{ engine = '{ENGINES}:Source', notes = "private-notes.txt" }}
processing = {{ engine = '{ENGINES}:Decoder' }}
application = {{ engine = '{ENGINES}:Task' }}
protocol = [
    {{ seconds = 1 }},
    {{ seconds = 1, set = {{ processing.gain = 2 }}, do = ["processing.train"] }},
    {{ seconds = 2, set = {{ processing.gain = 3 }}, do = ["processing.train"] }},
]
"""


@pytest.fixture(scope="session")
def awkward_path(tmp_path_factory):
    """A run of the awkward engines. Leave it as it is."""
    folder = tmp_path_factory.mktemp("awkward")
    (folder / "session.toml").write_text(SESSION, encoding="utf-8")
    (folder / "private-notes.txt").touch()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CRANIUX_HOME", str(folder / "home"))
        return Path(craniux.run_session(folder / "session.toml", out=folder, fast=True, seed=1).runs[0])


@pytest.fixture
def awkward(awkward_path):
    with craniux.open_run(awkward_path) as run:
        yield run


@pytest.fixture
def small_pieces(monkeypatch):
    """So that a small run is read in many pieces, as a large one is."""
    for module in ("streaming", "edf", "fif"):
        monkeypatch.setattr(f"craniux.converters.{module}.PIECE_VALUES", 333)
    monkeypatch.setattr("craniux.converters.tables._PIECE_VALUES", 333)
    monkeypatch.setattr("craniux.converters.mat.version73._CHUNK_BYTES", 500)
