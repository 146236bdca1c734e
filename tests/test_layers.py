import ast
import graphlib
import json
import subprocess
import sys

import pytest

import craniux
from craniux.launcher import api_page
from tests.support import ROOT, need_qt

WINGS = ("engines", "launcher", "guis", "converters")
SHARED = ("sources", "stages", "devices", "decoders", "tasks", "templates")
# These show that the promised names are enough for a whole paradigm.
PUBLIC_ONLY = ("imagery", "ssvep")
# From the bottom up. A package imports only those of earlier lines.
LAYERS = [
    "errors moved system",
    "places text wire signals",
    "scene schema",
    "messages",
    "engine transport",
    "numerics fieldtrip",
    "electrodes toolkit recording",
    "readers ring",
    "session",
    "offline",
    "measuring study",
]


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


def modules_in(folder):
    """Each module's name, and the names of those that it imports, also inside functions."""
    paths = {
        ".".join(("craniux",) * (folder != "craniux") + path.relative_to(ROOT).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in (ROOT / folder).rglob("*.py")
    }
    return {name: {imported for imported, _ in imports_of(path)} for name, path in paths.items()}


def part_of(name, depth=1):
    return [*name.split("."), "", ""][depth]


def test_the_core_imports_only_downward():
    place = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
    modules = modules_in("craniux")
    assert {part_of(name) for name in modules} - {"", "__main__"} == place.keys()
    wrong = [
        f"{name} imports {imported}"
        for name, imports in modules.items()
        for imported in imports
        if part_of(name) in place
        and part_of(imported, 0) == "craniux"
        and part_of(imported) not in (part_of(name), "__version__")
        and place.get(part_of(imported), len(LAYERS)) >= place[part_of(name)]
    ]
    assert wrong == []


@pytest.mark.parametrize("folder", ["craniux", "engines"])
def test_no_modules_import_each_other_in_a_circle(folder):
    modules = modules_in(folder)
    modules.pop("craniux", None)
    graph = {
        name: {each if each in modules else each.rpartition(".")[0] for each in imports} & modules.keys() - {name}
        for name, imports in modules.items()
    }
    assert sum(map(len, graph.values())) > 50
    graphlib.TopologicalSorter(graph).prepare()


def test_a_paradigm_imports_only_the_shared_folders_and_what_the_manual_offers():
    offered = {
        f"{module}.{name}"
        for section in api_page.CONTENTS.values()
        for module, names in section.items()
        for name in names.split()
    }
    modules = modules_in("engines")
    # The emulators stand in for hardware and a subject. They are programs beside a session, not engines.
    del modules["craniux.engines.home.emulators"], modules["craniux.engines.home.wire"]
    wrong = []
    for name, imports in modules.items():
        folder = part_of(name, 2)
        for imported in (each for each in imports if part_of(each, 0) == "craniux"):
            if folder in PUBLIC_ONLY:
                allowed = imported in offered
            elif part_of(imported) == "engines":
                allowed = part_of(imported, 2) in (folder, *SHARED)
            else:
                allowed = folder in SHARED or imported in offered or part_of(imported) in ("numerics", "scene")
            wrong += [f"{name} imports {imported}"] * (not allowed)
    assert not wrong, "\n".join([*wrong, "Use the shared folders of engines/, craniux.numerics, or docs/api.md."])


def test_each_paradigm_has_its_presets_and_its_tests():
    folders = {part_of(name, 2) for name in modules_in("engines")} - {"", *SHARED}
    assert len(folders) >= 5
    for folder in folders:
        assert list((ROOT / "engines" / folder / "presets").glob("*.toml")), f"add engines/{folder}/presets/*.toml"
        assert list((ROOT / "tests/engines" / folder).glob("test_*.py")), f"add tests/engines/{folder}/test_*.py"


def test_nothing_that_a_ring_process_can_load_brings_qt():
    program = """if True:
        import json, sys
        import craniux.ring.main, craniux.ring.relay, craniux.ring.acquisition, craniux.recording.recorder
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


def test_a_window_that_filters_nothing_does_not_load_scipys_filters():
    need_qt()
    program = "import sys, craniux.guis.engine_window; print('scipy.signal' in sys.modules)"
    assert subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True).stdout == "False\n"


def test_every_public_name_resolves():
    assert all(getattr(craniux, name) for name in craniux.__all__)
