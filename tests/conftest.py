import gc
import os
from pathlib import Path

# As in the ring's processes, and before NumPy is loaded: idle BLAS threads would spin on the other tests' cores.
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))

import pytest
from hypothesis import HealthCheck, settings

import craniux
from tests import support

# LSL multicasts by default, and no test may.
os.environ["LSLAPICFG"] = str(Path(__file__).with_name("lsl_loopback.cfg"))

settings.register_profile(
    "quick", derandomize=True, max_examples=50, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


# Files that compute alternate with files that mostly wait, so that both cores are busy.
_LONG_FILES = [
    *("web_extension", "move_idle", "lab_day", "joint_faults", "long_rest", "lsl_faults", "folder_failures"),
    *("bad_electrodes", "faults", "phone_page", "docs", "phone_link", "writing", "writing_companion"),
    *("hosts", "bilateral_electrodes", "web_apps", "kept_work", "home_service", "realistic_simulators", "bench_faults"),
    *("velocity_decoders", "live_control", "speller", "windows_processes", "bench", "unminded_devices", "kernels"),
    *("researchers_engines", "between_runs", "imagery", "further_sources", "ssvep", "given_models"),
    *("kept_paradigms", "cursor_electrodes", "html_report", "speller_panels", "cursor_sessions", "bilateral_sessions"),
    *("study", "other_tools", "plans"),
]


def pytest_collection_modifyitems(items):
    """A long file that began last would keep one worker busy long after the others."""
    places = {f"test_{name}": place for place, name in enumerate(_LONG_FILES)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


def pytest_collection_finish():
    """All libraries are loaded by now, and no collection of garbage needs to search them."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """A file of tests that imports Qt is skipped where the system lacks a library that Qt needs."""
    report = yield
    if report.failed and os.environ.get("CI") != "true" and support.why_no_qt() and "qt" in report.longreprtext.lower():
        report.outcome, report.longrepr = "skipped", (str(collector.path), 1, f"Skipped: {support.why_no_qt()}")
    return report


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, tmp_path_factory, monkeypatch):
    """Each test has its own working folder, and its own keys and list of live sessions."""
    monkeypatch.setenv("CRANIUX_HOME", str(tmp_path_factory.mktemp("home")))
    monkeypatch.chdir(tmp_path)
    yield
    support.end_lsl_turn()


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    folder = os.environ.get("CRANIUX_TEST_DATA", "")
    path = support.ROOT / Path(folder)
    support.need(folder and path.is_dir(), "CRANIUX_TEST_DATA does not name the folder of real recordings")
    return path.resolve()


@pytest.fixture(scope="session")
def center_out_run(tmp_path_factory):
    """The outcome of one whole unpaced `center-out` session. Leave its run file as it is."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CRANIUX_HOME", str(tmp_path_factory.mktemp("home")))
        return craniux.run_session("center-out", out=tmp_path_factory.mktemp("center-out"), fast=True, seed=1)
