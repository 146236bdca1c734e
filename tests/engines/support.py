"""Engines and stages as plain objects, outside any ring."""

import itertools

import numpy as np

from craniux import Block, Signal
from craniux.engine.chain import Chain
from craniux.engine.framework_side import framework_side
from craniux.engine.step import Stepper
from craniux.messages.inputs import CallAction
from craniux.offline.local_ring import LocalRing, finish_jobs
from craniux.session.files import load_session


def described(channels, rate=1000, block_seconds=0.04, **more):
    names = [f"ch{number + 1}" for number in range(channels)] if isinstance(channels, int) else channels
    return Signal(tuple(names), rate, block_seconds, **more)


def chain_of(role, name, signal, /, seed=0, devices=(), **parameters):
    configs = [{"id": "", "kind": role, "reference": name, "parameters": parameters}]
    configs += [{"id": each, "kind": "device", "reference": "template", "parameters": {}} for each in devices]
    chain = Chain(role, configs, seed)
    chain.preflight(signal)
    return chain


def stage(name, signal, **parameters):
    """The stage after preflight, and the description of its output."""
    chain = Chain("processing", [{"id": "s", "kind": "stage", "reference": name, "parameters": parameters}], 0)
    chain.preflight_slot(chain.slots["s"], signal)
    return chain.slots["s"].component, chain.slots["s"].output_signal


def stream(component, rows, sizes=(40,), bad=()):
    outputs, start = [], 0
    for size in itertools.cycle(sizes):
        if start >= len(rows):
            return np.concatenate(outputs)
        block = Block(rows[start : start + size])
        block.bad_channels = list(bad)
        outputs.append(component.process(block))
        start += size


def through(name, signal, rows, sizes=(40, 0, 1, 13), **parameters):
    return stream(stage(name, signal, **parameters)[0], rows, sizes)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def ring_of(preset, changes=None, seed=1, **options):
    return LocalRing(load_session(preset, changes), seed, **options)


def warnings_in(turns):
    return "\n".join(text for turn in turns for kind, _, text in turn.events if kind == "warning")


class Driven:
    """One role's chain, fed by the test. `events` gathers (kind, source, text), and `outputs` each block's."""

    def __init__(self, role, name, signal, /, **options):
        self.chain = chain_of(role, name, signal, **options)
        self.engine, self.signal, self._stepper = self.chain.engine, signal, Stepper(self.chain)
        self.events, self.outputs = [], []

    def step(self, rows=None, control=None, feedback=None, invalid="", bad=()):
        index, values = len(self.outputs), {} if control is None else {"control": np.array(control, float, ndmin=1)}
        rows = np.empty((0, 0)) if rows is None else rows
        block = Block(rows, index, index, 1, 1 / self.signal.block_seconds, values, feedback)
        block.invalid, block.bad_channels = invalid, list(bad)
        self._stepper.step(block)
        record = self._stepper.record(block)
        self.events += [(*event, index) for event in record.events]
        self.outputs.append(record.sampled)
        return block

    def set(self, **changes):
        self.chain.change(changes)

    def do(self, action):
        """Call an action, and return why it failed, if it did."""
        self.chain.apply(CallAction(action))
        finish_jobs(self.chain)
        return framework_side(self.engine).activity.failures.pop(action, "")

    def of_kind(self, kind):
        return [(index, text) for each, _, text, index in self.events if each == kind]
