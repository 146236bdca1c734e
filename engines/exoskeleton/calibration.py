"""The three calibrations of the EEG/EOG decoder (Nann et al. 2020), as functions of the examples that it gathered.

Sides are in the order of the hands: left, and then right.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.special

from craniux import Array, CraniuxError, Examples

from .dwell import Closing, choose_dwell
from .looks import first_peak

SIDES = ("left", "right")
# An example's `cue` is a position in this list. Whatever else the task shows counts as the first.
CUES = ("", "rest", "move-left", "move-right", "look-left", "look-right", "hold-left", "hold-right", "blink")
FEWEST_TRIALS = 3
# A look must be this many times as large as the eye signal is, in the median, just before a cue.
_CLEARANCE = 3.0
_HARMLESS_BLINK = 0.25
_REACTION_SECONDS = 0.5


def trials_of(examples: Examples, *cues: str, fewest: int = FEWEST_TRIALS) -> list[slice]:
    """The examples of each trial that had one of these cues."""
    codes = examples["cue"]
    changes = (np.diff(codes, prepend=-1) != 0) | (np.diff(examples["trial"], prepend=-1) != 0)
    edges = [*np.flatnonzero(changes).tolist(), len(codes)]
    trials = [slice(start, stop) for start, stop in pairwise(edges) if CUES[int(codes[start])] in cues]
    if len(trials) < fewest:
        raise CraniuxError(
            f"There are {len(trials)} trials of '{cues[0]}', and at least {fewest} are needed. "
            "Set processing.collect to true, and cue more of them."
        )
    return trials


def fit_eyes(examples: Examples) -> dict[str, Any]:
    """The median extreme of the looks to each side, whose sign is the polarity, and the peaks of a blink."""
    eye = examples["eye"]
    model: dict[str, Any] = {"extremes": [], "blink": [0.0, 0.0]}
    for side in SIDES:
        trials = [eye[each, 0] for each in trials_of(examples, f"look-{side}", f"hold-{side}")]
        peaks = np.array([trial[first_peak(trial)] for trial in trials])
        extreme, still = float(np.median(peaks)), float(np.median([abs(trial[0]) for trial in trials]))
        if np.mean(peaks * extreme > 0) < 0.75 or abs(extreme) <= _CLEARANCE * still:
            raise CraniuxError(
                f"The looks to the {side} do not stand out from the eye signal at rest. "
                "Check the electrodes beside the eyes, and ask for looks as far to the side as they go."
            )
        model["extremes"].append(extreme)
    if np.prod(model["extremes"]) > 0:
        raise CraniuxError("Looks to the left and to the right move the eye signal the same way. Check its electrodes.")
    if eye[:, 1].any() and trials_of(examples, "blink", fewest=0):
        blinks = [eye[each] for each in trials_of(examples, "blink")]
        peaks = np.median([[axis[first_peak(axis)] for axis in each.T] for each in blinks], axis=0)
        # Where blinks stay far from the thresholds, to reject them could only cost the looks that come with one.
        if abs(peaks[0]) > _HARMLESS_BLINK * min(map(abs, model["extremes"])):
            model["blink"] = peaks.tolist()
    return model


def bin_weights(frequencies: Array, centre: float, width: float) -> Array:
    """How many hertz of each of a spectrum's bins lie within `width` around `centre`."""
    step = frequencies[1] - frequencies[0]
    upper = np.minimum(frequencies + step / 2, centre + width / 2)
    return np.asarray(np.maximum(0.0, upper - np.maximum(frequencies - step / 2, centre - width / 2)))


def erd(power: Array, reference: Array) -> Array:
    """Equation 2, in percent. It is negative when a rhythm desynchronises."""
    return np.asarray(100 * (power - reference) / reference)


def _contrast(examples: Examples, power: Array) -> tuple[Array, Array, Array]:
    """For examples x sides: each side's mean power in its movements and at rest, and the chance of so large a drop.

    That is Welch's one-sided test on the logarithm of each trial's mean, since blocks are not independent.
    """
    found, rests = [], trials_of(examples, "rest")
    for number, side in enumerate(SIDES):
        groups = [[power[each, number] for each in trials] for trials in (trials_of(examples, f"move-{side}"), rests)]
        moving, resting = (np.log([max(trial.mean(), 1e-300) for trial in group]) for group in groups)
        sizes = np.array([len(moving), len(resting)])
        errors = np.array([moving.var(ddof=1), resting.var(ddof=1)]) / sizes + 1e-24
        freedom = errors.sum() ** 2 / (errors**2 / (sizes - 1)).sum()
        chance = scipy.special.stdtr(freedom, (moving.mean() - resting.mean()) / np.sqrt(errors.sum()))
        found.append([*(np.concatenate(group).mean() for group in groups), chance])
    active, rest, chances = np.transpose(found)
    return active, rest, chances


def fit_reference(examples: Examples, frequencies: Array, candidates: Array, width: float) -> dict[str, Any]:
    """The frequency with the largest drop from rest to movement, and by equation 1 the reference values there."""
    spectra = examples["spectra"]
    powers = [spectra @ bin_weights(frequencies, centre, width) for centre in candidates]
    active, rest, chances = np.transpose([_contrast(examples, power) for power in powers], (1, 0, 2))
    if not rest.all():
        raise CraniuxError("A motor channel has no power at rest. Check its electrodes.")
    modulation = erd(active, rest)
    best = int(modulation.sum(axis=1).argmin())
    return {
        "frequency": float(candidates[best]),
        "weights": bin_weights(frequencies, candidates[best], width),
        "values": powers[best].mean(axis=0),
        "candidates": candidates,
        "modulation": modulation,
        "chances": chances[best],
    }


def fit_thresholds(examples: Examples, reference: dict[str, Any], closing: Closing) -> dict[str, Any]:
    """Each side's mean ERD in its movements. The model keeps the reference by which its thresholds are measured."""
    power = examples["spectra"] @ reference["weights"]
    active, rest, chances = _contrast(examples, power)
    # A trial's start still shows what came before it.
    skip, dwells = round(_REACTION_SECONDS / closing.block_seconds), []
    for number, side in enumerate(SIDES):
        beyond = power[:, number] < active[number]
        rests, attempts = (
            [beyond[each][min(skip, len(beyond[each]) // 2) :] for each in trials_of(examples, cue)]
            for cue in ("rest", f"move-{side}")
        )
        dwells.append(choose_dwell(rests, attempts, closing))
    return {
        **{name: np.array([each[name] for each in dwells]) for name in dwells[0]},
        **{name: reference[name] for name in ("frequency", "weights", "values")},
        "active": erd(active, reference["values"]),
        "rest": erd(rest, reference["values"]),
        "chances": chances,
    }
