"""With `realistic`, a simulator waxes and separates as the real recordings do, by one measure for both."""

from contextlib import closing

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.stats

from craniux import wire
from craniux.offline.local_ring import LocalRing
from craniux.readers.recording import open_recording
from craniux.session.files import load_session
from tests.real_signals import read, runs_of

MU, BETA, GAMMA = (8, 13), (12, 25), (70, 120)
LAPLACIAN = {"C3": 1, "F3": -0.25, "T7": -0.25, "P3": -0.25, "Cz": -0.25}


def log_powers(samples, rate, band):
    """Of each second."""
    seconds = samples[: len(samples) // round(rate) * round(rate)].reshape(-1, round(rate), *samples.shape[1:])
    frequencies, power = scipy.signal.periodogram(seconds, rate, axis=1)
    return np.log(power[:, (frequencies >= band[0]) & (frequencies <= band[1])].sum(axis=1))


def spread(values):
    """The SD that the quartiles imply, which an artefact does not move."""
    return np.median(scipy.stats.iqr(values, axis=0, scale="normal"))


def waxing_and_separation(rests, moves):
    rests, moves = np.concatenate(rests), np.concatenate(moves)
    return spread(rests), (np.median(rests) - np.median(moves)) / np.hypot(spread(rests), spread(moves)) * np.sqrt(2)


def of_people(data, weights, band):
    """Seconds 1 to 4 of the cues of rest and of the right fist, in the training runs; the mean of six subjects."""
    subjects = []
    for subject in range(1, 7):
        cues = {"T0": [], "T1": [], "T2": []}
        for raw in map(read, runs_of(data, subject)[:2]):
            signal = np.array([weights.get(name.strip(".").replace("Fc", "FC"), 0) for name in raw.ch_names])
            signal = signal @ raw.get_data()
            for each in raw.annotations:
                start = round(160 * (each["onset"] + 1))
                cues[each["description"]].append(log_powers(signal[start : start + 480], 160, band))
        subjects.append(waxing_and_separation(cues["T0"], cues["T2"]))
    return np.mean(subjects, axis=0)


def source_of(preset, realistic, changes=None):
    """A function that gives some seconds of the preset's source, for the same feedback throughout."""
    config = load_session(preset, {"protocol": "none", "acquisition.realistic": realistic, **(changes or {})})
    ring = LocalRing(config, 1, roles=("acquisition",))

    def take(seconds, **feedback):
        pieces = []
        for _ in range(round(seconds / ring.producer.signal.block_seconds)):
            ring.producer.feedback = wire.pack(feedback)
            ring.producer.commit(block := ring.read())
            pieces.append(block.signal)
        return np.concatenate(pieces).astype(float)

    return ring, take


def of_simulator(preset, realistic, weights, band, cues):
    ring, take = source_of(preset, realistic)
    signal, found = ring.producer.signal, ([], [])
    weights = np.array([weights.get(name, 0) for name in signal.channels]) if weights else np.eye(signal.size)[0]
    for _ in range(150):
        for cue, powers in zip(cues, found, strict=True):
            if cue == "MOVE":
                start = ring.producer.next_sample
                ring.chains["acquisition"].engine.movements.append([start + 60, start + 860])
            powers.append(log_powers((take(4, cue=cue) @ weights)[round(signal.rate) :], signal.rate, band))
    return waxing_and_separation(*found)


@pytest.mark.parametrize(
    ("preset", "real", "simulated", "band", "cues"),
    [
        ("move-idle", {"C3": 1}, {"C3": 1}, MU, ("idle", "move")),
        ("bilateral-exoskeleton", LAPLACIAN, LAPLACIAN, MU, ("rest", "move-right")),
        ("home-grasp", {"FC3": 1, "C3": -1}, None, BETA, ("REST", "MOVE")),
    ],
)
def test_motor_rhythms(data, preset, real, simulated, band, cues):
    people = of_people(data, real, band)
    usual, realistic = (of_simulator(preset, each, simulated, band, cues) for each in (False, True))
    assert np.abs(realistic - people).max() < 0.15 and usual[1] > people[1] + 0.5


def test_high_gamma_waxes_as_in_a_monkey(data):
    with closing(open_recording(data / "monkey_ecog/unlabelled.mat")) as recording:
        samples = recording.read(0, len(recording))

    def waxing(samples, rate):
        """In all, and without what the channels share."""
        powers = log_powers(samples, rate, GAMMA)
        return np.array([spread(powers), spread(powers - powers.mean(axis=1, keepdims=True))])

    monkey = waxing(samples - samples.mean(axis=1, keepdims=True), 1000)
    usual, realistic = (waxing(source_of("center-out", each)[1](120), 1200) for each in (False, True))
    assert realistic == pytest.approx(monkey, rel=0.2) and (usual < 0.5 * monkey).all()


def mean_r2(counts, velocity):
    """Of the units that fire, by a linear fit to the velocity."""
    counts = counts[:, counts.std(axis=0) > 0]
    design = np.column_stack([velocity, np.ones(len(velocity))])
    residuals = counts - design @ np.linalg.lstsq(design, counts)[0]
    return np.mean(1 - residuals.var(axis=0) / counts.var(axis=0))


def test_units_are_tuned_as_weakly_as_a_monkeys(data):
    reaches = scipy.io.loadmat(data / "reach/train.mat")
    counts, velocity = (
        each[: len(each) // 5 * 5].reshape(-1, 5, each.shape[1]).mean(axis=1)
        for each in (reaches["signal"], reaches["velocity"])
    )
    found = []
    for realistic in (False, True):
        changes = {"channels": 32, "rate": 10_000, "block_size": 2500, "reaction_seconds": 0, "report_spikes": True}
        ring, take = source_of("spikes", realistic, {f"acquisition.{key}": value for key, value in changes.items()})
        aims, fired = np.random.default_rng(0).standard_normal((600, 2)), []
        for aim in aims:
            take(0.25, target=aim, position=np.zeros(2))
            fired.append(np.bincount(ring.chains["acquisition"].engine.spikes[:, 1], minlength=32))
        found.append(mean_r2(np.array(fired), aims / np.linalg.norm(aims, axis=1, keepdims=True)))
    monkey = mean_r2(counts, velocity)
    assert found[1] == pytest.approx(monkey, rel=0.3) and found[0] > 5 * monkey
