import importlib
import subprocess
import sys

import craniux
from craniux import moved, toolkit
from craniux.launcher import api_page
from craniux.messages.status import SessionStatus
from tests import public_names
from tests.support import ROOT


def test_no_public_name_flag_engine_or_parameter_has_gone():
    assert sorted(public_names.listed() - public_names.present()) == []


def test_each_new_one_is_listed():
    assert sorted(public_names.present() - public_names.listed()) == [], "run: python -m tests.public_names"


def test_the_manuals_imports_work_in_a_new_interpreter():
    lines = ["from craniux.scene import circle", "import craniux.scene", "from craniux import scene; scene.circle"]
    lines += ["from craniux.readers.recording import open_recording", "from craniux.toolkit import RenewingDecoder"]
    for line in lines:
        subprocess.run([sys.executable, "-P", "-c", line], check=True)


def test_a_moved_module_is_found_by_its_old_name():
    for old, new in moved._MOVED.items():
        if new.rpartition(".")[2] not in ("brainflow", "lsl", "serial"):
            assert importlib.import_module(f"craniux.{old}") is importlib.import_module(f"craniux.{new}")
        assert importlib.util.find_spec(f"craniux.{new}")


def test_the_api_page_is_current_and_explains_every_public_name():
    page = api_page.whole_page()
    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == page, (
        "run: python -m craniux.launcher.api_page docs/api.md"
    )
    names = [f"craniux.{name}" for name in craniux.__all__] + [f"craniux.toolkit.{name}" for name in toolkit.__all__]
    assert [name for name in names if f"### {name}\n" not in page] == []
    assert [line for line in page.splitlines() if line.endswith("|  |")] == []
    assert all(word in page for word in ("`push(", "`present(", "`events(", "scene.Stimulus", "evaluate("))
    assert all(word in page for word in ("`describe(role)`", "`examples[name]`"))
    assert [
        key for key in SessionStatus.__annotations__ if f"| `{key}` |" not in page.split("### SessionStatus")[1]
    ] == []
