"""`spike-counts` against a plain reference, and against the spikes that `sim-spikes` planted."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

from craniux import Block
from craniux.engine.framework_side import framework_side
from tests.engines.support import chain_of, described, noise, ring_of, stage, stream

SIGNAL = described(5, 30_000, 0.001)


def simulate(seconds, feedback=None, **parameters):
    """Samples in µV, and the planted spikes."""
    chain = chain_of("acquisition", "sim-spikes", None, report_spikes=True, reaction_seconds=0, **parameters)
    source, size = chain.engine, chain.source_signal.block_size
    blocks, spikes = [], [np.empty((0, 2), int)]
    for start in range(0, round(seconds * 30_000), size):
        blocks.append(source.read(Block(sample=start, samples=size, rate=30_000, feedback=feedback)))
        spikes.append(framework_side(source).produced.pop("spikes", spikes[0]))
    assert blocks[0].dtype == np.int16
    return np.concatenate(blocks) * chain.source_signal.scale[0], np.concatenate(spikes)


@pytest.mark.parametrize(("threshold", "order", "refractory"), [(-2.5, 2, 30), (2.0, 3, 0), (-1.0, 4, 7)])
def test_counts_are_those_of_a_plain_loop(threshold, order, refractory):
    rows = np.rint(noise(6000, 5) * [10, 20, 40, 80, 5] + [0, 3000, -200, 0, 50])
    rows[3000:, 0] *= 3
    sections = scipy.signal.butter(order, 250, "highpass", fs=30_000, output="sos")
    filtered, _ = scipy.signal.sosfilt(
        sections, rows, axis=0, zi=scipy.signal.sosfilt_zi(sections)[..., None] * rows[0]
    )
    rms = np.sqrt(np.mean(filtered[:1500] ** 2, axis=0))
    beyond = filtered / (threshold * rms) > 1
    beyond[:1500] = False
    expected = np.zeros((60, 5))
    for channel in range(5):
        last = -np.inf
        for sample in np.flatnonzero(beyond[1:, channel] & ~beyond[:-1, channel]) + 1:
            if sample - last >= refractory:
                expected[sample // 100, channel] += 1
                last = sample
    settings = {"threshold": threshold, "order": order, "refractory_seconds": refractory / 30_000}
    counter, output = stage("spike-counts", SIGNAL, rms_seconds=0.05, bin_seconds=1 / 300, **settings)
    assert_array_equal(stream(counter, rows, (30, 0, 277)), expected)
    assert expected.sum() > 100
    assert_allclose(counter.noise["rms"], rms, rtol=1e-3)
    assert (output.rate, output.unit) == (300, "spikes")


@pytest.mark.parametrize("block_size", [30, 600])
def test_the_planted_spikes_are_found(block_size):
    rows, spikes = simulate(2, channels=16, block_size=block_size, firing_rate=40)
    counter, _ = stage("spike-counts", described(16, 30_000), rms_seconds=0.5, bin_seconds=0.0001)
    counts = stream(counter, rows, (3000,))
    spikes = spikes[(spikes[:, 0] >= 15_000) & (spikes[:, 0] < 59_970)]
    found = sum(counts[sample // 3 : sample // 3 + 6, channel].sum() == 1 for sample, channel in spikes)
    assert len(spikes) > 700
    assert found >= 0.995 * len(spikes)
    assert counts.sum() <= 1.01 * len(spikes)


def test_without_spikes_next_to_nothing_is_counted():
    rows, spikes = simulate(2, channels=16, amplitude=0)
    counts = stream(stage("spike-counts", described(16, 30_000))[0], rows, (3000,))
    assert counts.sum() < 0.02 * len(spikes)


def test_a_waveform_is_whole_across_blocks():
    rows, spikes = simulate(0.2, channels=3, block_size=7, noise=0, field=0, firing_rate=200)
    shapes = np.array([rows[at : at + 36, channel] for at, channel in spikes if at + 36 <= len(rows)])
    assert len(shapes) > 50
    assert (shapes == shapes[0]).all() and shapes.min() == -120
    assert all(np.diff(spikes[spikes[:, 1] == channel, 0]).min() >= 60 for channel in range(3))


def test_units_follow_a_cosine():
    aim = {"target": [0, 1], "position": [0, 0]}
    _, spikes = simulate(40, aim, channels=4, block_size=30_000, firing_rate=30)
    rates = 30 * (1 + 0.8 * np.array([0, 1, 0, -1]))
    assert_allclose(np.bincount(spikes[:, 1]) / 40, rates / (1 + 0.002 * rates), rtol=0.12)


def test_flat_and_wild_channels_spoil_nothing():
    rows = 10 * noise(9000, 5) * [1, 0, 0, 1, 1] + [0, 0, 4000, 0, 0]
    rows[3100, 3] = 1e90
    rows[8000, 1:4] -= 300
    counter, _ = stage("spike-counts", SIGNAL, rms_seconds=0.1, threshold=-6)
    assert stream(counter, rows)[200:].sum(axis=0).tolist() == [0, 0, 0, 1, 0]
    assert "ch2, ch3" in framework_side(counter).activity.events[0][1]
    counter.measure_rms()
    stream(counter, 50 * noise(3000, 5) + [0, 0, 4000, 0, 0])
    assert_allclose(counter.noise["rms"], 50, rtol=0.1)


def test_the_spikes_preset_controls_the_cursor_only_with_tuned_units():
    fewer = {"protocol.control.trials": 8, "acquisition.channels": 48}
    assert ring_of("spikes", fewer).run()["success_rate"] == 1
    assert ring_of("spikes", {**fewer, "acquisition.depth": 0}).run()["success_rate"] < 0.25
