from pathlib import Path

import numpy as np
import pytest

from tests.support import write

ENGINE = '''
import os
import time
from pathlib import Path

import numpy as np
from beside import nearest

from craniux import Model, Param, Processing, Signal, action


class Means(Processing):
    """The class whose mean on one channel is nearest."""

    channel = Param(0, "Which.")
    quirk = Param("", "What goes wrong.")
    means = Model("For each class.")

    def preflight(self, signal):
        self.seen = {"a": [], "b": []}
        return Signal(("a", "b"), 1 / signal.block_seconds, signal.block_seconds)

    def process(self, block):
        value = float(block.signal[:, self.channel].mean())
        if label := block.feedback.get("label"):
            self.seen[label].append(value)
        self.control = nearest(value, self.means["of"]) if self.means else np.zeros(2)

    @action
    def train(self):
        """Note the call, and take the means."""
        print("It is chatty.")
        with open(os.environ["CALLS"], "a") as calls:
            calls.write(f"{os.getppid()}\\n")
        if self.quirk == "dies":
            os._exit(7)
        while self.quirk == "waits" and not Path(os.environ["CALLS"] + ".go").exists():
            time.sleep(0.02)
        self.means = {"of": np.array([np.mean(each) for each in self.seen.values()])}
'''
SESSION = """
acquisition = { engine = "playback", block_seconds = 0.5, electrode_kind = "none" }
processing.engine = "code/means.py"
application.engine = "template"

[evaluate]
scorer = "choices"
parameters = { from_seconds = 0.5, decision_seconds = 2 }
steps = [{ play = "train" }, { do = ["processing.train"], play = "test" }]
"""


def record(name, seed, effects, trials=16):
    """Trials of 2 s at 10 Hz. In those of `b`, each channel is higher by its effect."""
    rng = np.random.default_rng(seed)
    is_b = rng.permutation(trials) % 2
    signal = np.repeat(rng.normal(size=(trials, len(effects))) + np.outer(is_b, effects), 20, axis=0)
    np.savez(f"{name}.npz", signal=signal, rate=10.0)
    rows = "".join(f"{2 * place}\t2\t{'ab'[each]}\n" for place, each in enumerate(is_b))
    write(f"{name}_events.tsv", "onset\tduration\ttrial_type\n" + rows)
    return f"{name}.npz"


@pytest.fixture
def lab(monkeypatch):
    """A researcher's folder with `mine.toml`. It gives `record`, and the calls of `train` so far."""
    Path("code").mkdir()
    write("code/means.py", ENGINE)
    write("code/beside.py", "def nearest(value, means):\n    return -abs(means - value)\n")
    write("mine.toml", SESSION)
    monkeypatch.setenv("CALLS", str(calls := write("calls", "")))
    return record, lambda: calls.read_text().split()
