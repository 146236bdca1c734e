import importlib
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import craniux
from craniux import moved


def test_two_threads_import_an_old_name_at_once(monkeypatch):
    """As those do that load the device files of a home folder."""
    begun = threading.Event()

    def slowly(name):
        begun.set()
        time.sleep(0.3)
        return importlib.import_module(name)

    def take():
        return __import__("craniux.long_gone", fromlist=["Signal"]).Signal

    monkeypatch.setitem(moved._MOVED, "long_gone", "signals")
    monkeypatch.setattr(moved, "importlib", SimpleNamespace(import_module=slowly))
    try:
        with ThreadPoolExecutor(1) as pool:
            first = pool.submit(take)
            assert begun.wait(60) and take() is first.result() is craniux.Signal
    finally:
        del sys.modules["craniux.long_gone"], craniux.long_gone
