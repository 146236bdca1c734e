from pathlib import Path

import pytest

import craniux
from tests.support import cli, cli_json, refusal, write


def test_the_demo_runs_its_whole_protocol_and_names_its_run():
    # Folders with these names must shadow nothing.
    for name in ("craniux", "engines"):
        Path(name).mkdir()
        write(f"{name}/__init__.py", "raise SystemExit(9)")
    result = cli_json(
        "demo", "--fast", "--headless", "--seed", 7, "--set", "subject=../=a b", "--set", "processing.engine=ole"
    )
    assert result["results"]["trials"] >= 24
    assert result["results"]["success_rate"] >= 0.9
    assert result["lost_samples"] == 0
    (path,) = result["runs"]
    assert Path(path) == Path("runs/a_b_S001R01.h5").absolute()
    info = cli_json("info", path)
    assert (info["subject"], info["blocks"], info["results"]) == ("../=a b", result["blocks"], result["results"])
    with craniux.open_run(path) as run:
        assert [event.text for event in run.events("step")] == ["baseline", "training", "fitting", "control"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["centre-out"], "Did you mean 'center-out'"),
        (["missing.toml"], "Cannot read"),
        (["center-out", "--set", "gain"], "not KEY=VALUE"),
        (["center-out", "--seconds", "0"], "positive number"),
        (
            ["center-out", "--set", "acquisition.ar-spectrum.high=700"],
            "acquisition.ar-spectrum.high: 700 Hz is above the Nyquist",
        ),
    ],
)
def test_a_mistake_is_named_before_anything_is_recorded(arguments, cause):
    assert cause in refusal("run", *arguments, "--headless")
    assert not list(Path().rglob("*.h5")) + list(Path().rglob("*.journal"))


def test_training_without_data_ends_the_session_with_the_cause_and_a_whole_run():
    assert "There are 0 examples" in refusal(
        "run", "center-out", "--fast", "--headless", "--set", "protocol=fitting,control"
    )
    assert cli_json("info", *Path("runs").glob("*.h5"))["complete"]


def test_an_unpaced_session_ends_with_the_traceback_of_an_engine_that_raises():
    write(
        "mine.py", "import craniux\nclass Mine(craniux.Processing):\n  def process(self, block): block['nothing'] / 0"
    )
    changes = ["--set", "acquisition.engine=template", "--set", "processing.engine=mine.py"]
    assert "Unknown variable 'nothing'" in cli("run", "playback", "--fast", "--headless", *changes, code=1).stderr
