"""The AR kernel against the same work in batched NumPy."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from craniux import Array
from craniux.measuring import Measurement, Target
from craniux.numerics.burg import Binning, burg
from craniux.numerics.filters import filter_sections, pink_sections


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


def kernel(folder: Path, full: bool) -> Measurement:
    """Burg's fit of order 15 to 64 channels of 600 samples, against batched NumPy."""
    sections = pink_sections(1200)
    noise = np.random.default_rng(0).standard_normal((600, 64))
    samples = np.ascontiguousarray(filter_sections(sections, noise, np.zeros((len(sections), 2, 64))).T)
    binning, fitted = Binning(1200, 15, 0, 10, 20), burg(samples, 15, True)
    calls: dict[str, Callable[[], Any]] = {
        "Burg, compiled": lambda: burg(samples, 15, True),
        "Burg, batched NumPy": lambda: numpy_burg(samples, 15),
        "binning, compiled": lambda: binning.power(*fitted),
    }
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(100 if full else 15):
        for name, call in calls.items():
            for _ in range(10):
                began = time.perf_counter()
                call()
                times[name].append(1000 * (time.perf_counter() - began))
    ratio = float(np.median(times["Burg, batched NumPy"]) / np.median(times["Burg, compiled"]))
    error = float(np.abs(fitted[0] - numpy_burg(samples, 15)[0]).max())
    return Measurement(
        "Pink noise, unpaced, ten calls of each in turn.",
        {name: np.array(each) for name, each in times.items()},
        targets=[
            Target("batched NumPy / compiled", ratio, 12, at_least=True),
            Target("largest difference of a coefficient", error, 1e-8),
        ],
    )
