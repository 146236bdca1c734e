import ast
import json
import subprocess
import sys

import pytest

import craniux
from tests.support import ROOT

WINGS = ("engines", "launcher", "guis", "converters")


def imports_of(path):
    """Each imported name in full, and whether the import is relative."""
    parts = path.relative_to(ROOT).parts[:-1]
    package = parts if parts[0] == "craniux" else ("craniux", *parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((alias.name, False) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*(package[: len(package) - node.level + 1] if node.level else ()), *filter(None, [node.module])]
            yield from ((".".join([*base, alias.name]), node.level > 0) for alias in node.names)


@pytest.mark.parametrize("folder", ["craniux", *WINGS])
def test_no_folder_imports_a_wing_but_itself(folder):
    paths = list((ROOT / folder).rglob("*.py"))
    assert paths
    wrong = []
    for path in paths:
        for name, relative in imports_of(path):
            top, wing, *_ = [*name.split("."), ""]
            if top in WINGS or (top == "craniux" and wing in WINGS and not (wing == folder and relative)):
                wrong.append(f"{path.relative_to(ROOT)} imports {name}")
    assert wrong == []


def test_nothing_that_a_ring_process_can_load_brings_qt():
    program = """if True:
        import json, sys
        import craniux.ring.process, craniux.ring.relay, craniux.ring.acquisition, craniux.recording.recorder
        from craniux.engine import registry
        for kind in (*registry.COMPONENT_KINDS, "reader"):
            for name in registry.installed(kind):
                registry.load(kind, name)
        print(json.dumps(list(sys.modules)))
    """
    loaded = json.loads(subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, check=True).stdout)
    assert "craniux.engines.cursor.center_out" in loaded
    assert [name for name in loaded if name.startswith(("PyQt", "PySide", "pyqtgraph", "craniux.guis"))] == []


def test_help_loads_nothing_slow():
    program = "import sys; from craniux.launcher.cli import build_app; build_app([]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, check=True, text=True)
    assert done.stderr == ""
    assert {"numpy", "zmq", "pydantic"} & set(done.stdout.split()) == set()


def test_every_public_name_resolves():
    assert all(getattr(craniux, name) for name in craniux.__all__)
