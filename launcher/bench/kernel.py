"""The AR kernels against each other, and against the same work in batched NumPy."""

import time
from collections.abc import Callable
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np

from craniux import Array
from craniux.measuring import Measurement, Target
from craniux.numerics.burg import Binning, burg
from craniux.numerics.filters import filter_sections, pink_sections
from craniux.numerics.sliding_burg import GroupedWindow, SlidingBurg
from craniux.numerics.windows import SlidingWindow


def numpy_burg(samples: Array, order: int) -> tuple[Array, Array]:
    """The lattice for all channels at once."""
    forward = backward = samples - samples.mean(axis=1, keepdims=True)
    variances = np.einsum("cn,cn->c", forward, forward) / samples.shape[1]
    polynomials = np.eye(1, order + 1).repeat(len(samples), axis=0)
    for step in range(1, order + 1):
        forward, backward = forward[:, 1:], backward[:, :-1]
        energy = np.einsum("cn,cn->c", forward, forward) + np.einsum("cn,cn->c", backward, backward)
        reflection = (-2 * np.einsum("cn,cn->c", forward, backward) / energy)[:, None]
        forward, backward = forward + reflection * backward, backward + reflection * forward
        polynomials[:, : step + 1] += reflection * polynomials[:, step::-1]
        variances *= 1 - reflection[:, 0] ** 2
    return polynomials, variances


def _sliding_against_lattice(channels: int, blocks: int) -> tuple[dict[str, Array], float]:
    """The times of each in ms, and the largest relative difference of a bin."""
    rows, binning = _pink_noise(600 + 40 * 20, channels), Binning(1200, 15, 0, 10, 20)
    plain, grouped = SlidingWindow.of(600, 40, channels), GroupedWindow.of(600, 40, channels)
    sliding = SlidingBurg(grouped, 15, binning)
    steps: dict[str, Callable[[Array], list[Array]]] = {
        "lattice": lambda block: [
            binning.power(*burg(plain.ring, 15, True, plain.oldest)) for _ in plain.advance(block)
        ],
        "sliding": lambda block: [sliding.power() for _ in grouped.advance(block)],
    }
    times: dict[str, list[float]] = {name: [] for name in steps}
    difference = 0.0
    for block in islice(cycle(np.split(rows, len(rows) // 40)), 15 + blocks):
        results = []
        for name, step in steps.items():
            began = time.perf_counter()
            results += step(block)
            times[name].append(1000 * (time.perf_counter() - began))
        difference = max(difference, float(np.abs(results[1] / results[0] - 1).max()) if results else 0.0)
    return {name: np.array(each[15:]) for name, each in times.items()}, difference


def _pink_noise(rows: int, channels: int) -> Array:
    sections = pink_sections(1200)
    noise = np.random.default_rng(0).standard_normal((rows, channels))
    return filter_sections(sections, noise, np.zeros((len(sections), 2, channels)))


def kernel(folder: Path, full: bool) -> Measurement:
    """The AR spectrum of order 15 on 600 samples: sliding against the lattice, and that against batched NumPy."""
    samples = np.ascontiguousarray(_pink_noise(600, 64).T)
    calls: dict[str, Callable[[], Any]] = {
        "64 channels, the fit alone, lattice": lambda: burg(samples, 15, True),
        "64 channels, the fit alone, batched NumPy": lambda: numpy_burg(samples, 15),
    }
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(100 if full else 15):
        for name, call in calls.items():
            for _ in range(10):
                began = time.perf_counter()
                call()
                times[name].append(1000 * (time.perf_counter() - began))
    lattice, batched = (float(np.median(each)) for each in times.values())
    error = float(np.abs(burg(samples, 15, True)[0] - numpy_burg(samples, 15)[0]).max())
    measurement = Measurement(
        "Pink noise, unpaced, on one core, each in turn. A spectrum takes in 40 new samples, and gives 20 bins.",
        {name: np.array(each) for name, each in times.items()},
        targets=[
            Target("batched NumPy / lattice", batched / lattice, 12, at_least=True),
            Target("largest difference of a coefficient", error, 1e-8),
        ],
    )
    for channels in (64, 256, 1024, 4096):
        spectra, difference = _sliding_against_lattice(channels, 200 if full else 30)
        measurement.times |= {f"{channels} channels, {name}": each for name, each in spectra.items()}
        gain = float(np.median(spectra["lattice"]) / np.median(spectra["sliding"]))
        measurement.targets += [
            Target(f"{channels} channels, lattice / sliding", gain, 3, at_least=True),
            Target(f"{channels} channels, largest relative difference of a bin", difference, 1e-8),
        ]
    return measurement
