import ast
import importlib
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import platformdirs
from numba.core.dispatcher import Dispatcher

from craniux import numerics
from tests.support import COMMAND, ROOT


def test_kernels_call_only_inlined_helpers():
    """Otherwise the last bits depend on which helpers were cached, and a host's first runs do not replay."""
    called = []
    for found in pkgutil.iter_modules(numerics.__path__):
        members = vars(importlib.import_module(f"craniux.numerics.{found.name}"))
        kernels = {name: each for name, each in members.items() if isinstance(each, Dispatcher)}
        called += [
            kernels[name] for each in kernels.values() for name in each.py_func.__code__.co_names if name in kernels
        ]
    assert called
    assert [each for each in called if each.targetoptions.get("inline") != "always"] == []


def test_compiled_kernels_are_cached_outside_the_package():
    """What pip did not install it does not remove, and a folder that is left shadows the next installation."""
    script = "from craniux.numerics.filters import convolve_valid as k; print(k.stats.cache_path)"
    without_choice = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=without_choice, check=True
    )
    assert Path(done.stdout.strip()).is_relative_to(platformdirs.user_cache_path("craniux", appauthor=False))


def test_no_kernel_takes_a_whole_power():
    """Numba shares one helper for it among all kernels, so the last bits would depend on which was compiled first."""
    kernels = [
        node
        for folder in ("craniux", "engines")
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.FunctionDef)
        and any(ast.unparse(each).startswith(("compiled(", "inlined")) for each in node.decorator_list)
    ]
    powers = [node for kernel in kernels for node in ast.walk(kernel) if isinstance(getattr(node, "op", 0), ast.Pow)]
    assert len(kernels) > 20
    assert [ast.unparse(each) for each in powers if isinstance(each.right, ast.Constant)] == []


def test_a_run_replays_bit_for_bit_on_kernels_that_were_compiled_in_another_order(center_out_run, tmp_path):
    """As after a new installation. The listing imports every engine, which no session does."""
    own_cache = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for arguments in (["engines"], ["replay", center_out_run.runs[0]]):
        done = subprocess.run([*COMMAND, *arguments], env=own_cache, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
        assert list((tmp_path / "cache").rglob("*burg*.nbc"))


def test_a_change_of_a_helper_in_another_file_is_compiled(tmp_path):
    start = "from craniux.numerics.compiled import compiled, inlined\n"
    (tmp_path / "kernel.py").write_text(f"{start}from helper import f\n@compiled('f8()')\ndef g(): return f()")
    for value in ("1.0", "20.0"):
        (tmp_path / "helper.py").write_text(f"{start}@inlined\ndef f(): return {value}")
        program = [sys.executable, "-B", "-c", "import kernel; print(kernel.g())"]
        own_cache = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
        assert subprocess.check_output(program, env=own_cache, text=True).strip() == value
