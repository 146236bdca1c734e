import re
import tomllib

from tests.support import ROOT, cli, write


def test_the_engine_reference_is_current():
    current = cli("engines", "--markdown").stdout == (ROOT / "docs/engines.md").read_text(encoding="utf-8")
    assert current, "Run: craniux engines --markdown > docs/engines.md"


def test_a_file_of_engines_gets_a_reference():
    source = """
        import craniux
        class One(craniux.Stage):
            size = craniux.Param(2, "Either | or, <b>.", unit="s", minimum=1, live=True)
        class Two(craniux.Stage):
            pass
    """
    page = cli("engines", write("mine.py", source), "--markdown").stdout
    assert r"| `size` | `2` | int ≥ 1 | s | live | Either \| or, \<b>. |" in page
    assert re.findall("^### (.*)", page, re.MULTILINE) == ["One (stage)", "Two (stage)"]


def test_every_dependency_has_its_licence_stated():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [each for name, each in project["optional-dependencies"].items() if name not in ("all", "test", "dev")]
    names = {re.match(r"[\w-]+", each)[0] for group in [project["dependencies"], *extras] for each in group}
    licences = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").partition("| licence |")[2]
    assert names - set(re.findall(r"[\w-]+", licences)) - {"craniux"} == set()
