import importlib
import pkgutil

from numba.core.dispatcher import Dispatcher

from craniux import numerics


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
