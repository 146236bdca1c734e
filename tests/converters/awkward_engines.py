"""Engines that record what is hard to export."""

import numpy as np

from craniux import Acquisition, Application, Marker, Model, Output, Param, Processing, Signal, action

CHANNELS = ("C3", "=cmd()", "a rather long name, 1", "a rather long name, 2", "Öl EMG")
LABELS = ("left", "=1+1", '5 µV, "so"', "<script>alert(1)</script>", "😀", "$x^{$", "Ada Quill sneezed")


class Source(Acquisition):
    """Whole numbers with a scale for each channel."""

    notes = Param("", "A file.", path=True)
    force = Output("A stream of its own.", unit="N", rate=50.0, axes=["sensor"])

    def preflight(self):
        return Signal(CHANNELS, 250.0, 0.1, scale=(0.5, 0.25, 2.0, -1.0, 0.1))

    def read(self, block):
        if block.index % 4 == 1:
            block.markers.append(Marker(block.sample + 3, LABELS[block.index // 4 % len(LABELS)], duration=5))
        self.force = self.rng.normal(size=(5, 2))
        return self.rng.integers(-2000, 2000, (block.samples, len(CHANNELS))).astype(np.int16)


class Decoder(Processing):
    """Values of every layout, under names that MATLAB refuses or confuses."""

    gain = Param(1.0, "A live parameter.", unit="1/µV", live=True)
    a_b = Param(1, "It clashes with a part of the model.")
    a = Model("A model.")
    peaks = Output("Its shape changes.")
    cube = Output("Three dimensions in each row.")
    end = Output("A word of MATLAB's.")
    größe = Output("A complex number.")
    word = Output("Text.")
    mixed = Output("A number, text, a table or nothing.")
    huge = Output("More than a double holds exactly.")

    def process(self, block):
        index = block.index
        self.control = self.gain * block.signal[-1, :2]
        self.peaks = np.arange(index % 3 * 2.0).reshape(index % 3, 2) + index
        self.cube = self.rng.normal(size=(2, 3, 4)).astype(np.float32)
        self.end, self.größe, self.huge = index % 2 == 0, np.array([index + 2j]), 2**60 + index
        if index % 5 == 0:
            self.word = LABELS[index // 5 % len(LABELS)]
            self.mixed = [1.5, "-x", {"1st": 1, "x1st": 2}, None][index // 5 % 4]

    @action
    def train(self):
        """Make a model."""
        self.a = {"b": np.arange(6.0).reshape(2, 3) * self.gain, "n" * 70: 1, "n" * 71: 2}

    def results(self):
        return {"<b>hit rate</b>": 0.5, "hit-rate": 0.25}


class Task(Application):
    """Trials whose outcomes differ."""

    def process(self, block):
        if block.index % 10 == 9:
            more = {"seconds": 0.5} if block.index > 10 else {}
            self.end_trial(
                hit=block.index == 19, target=[1, block.index], name="@you", first_block=block.index - 4, **more
            )
