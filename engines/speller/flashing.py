"""One selection of a P300 speller: flashes go out, and their onsets and their epochs' evidence come back."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from craniux import Application, Array, Block, CraniuxError, Marker, Output, Param, Signal, scene
from craniux.numerics.evidence import symbol_probabilities

from . import groups as flashing
from .symbols import Symbol

# The next repetition is sent when this little of the last is left to show.
_LEAD_SECONDS = 0.7
# However few the symbols, the same one flashes about this seldom at most.
_SHORTEST_REPETITION_SECONDS = 1.0
_MOST_MISSED_RUNNING = 3
_SILENCE_SECONDS = 5.0
# A language model is surer of a wrong key than it should be, so under one the doubt must be this much smaller.
_PRIOR_CAUTION = 2.0
# And the doubt that the flashes alone leave may be at most this much larger.
_MOST_HELP = 3.0


@dataclass
class Selection:
    """`cue` is the symbol to attend in a calibration. Flashes go by (schedule, item)."""

    number: int
    evidence: Array
    cue: int | None
    right: int | None = None
    seconds: float = 0.0
    repetitions: int = 0
    flashes_in_repetition: int = 1
    # Of each flash that is yet to be shown: the planned time since the one before, in seconds.
    unshown: dict[tuple[int, int], float] = field(default_factory=dict)
    unjudged: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    last_group: list[int] = field(default_factory=list)
    last_onset: int | None = None
    judged: int = 0
    rejected: int = 0
    missed: int = 0
    missed_running: int = 0
    silent_seconds: float = 0.0
    # The probability of each symbol before any flash, if they differ or come to less than 1.
    prior: Array | None = None

    def reaches(self, confidence: float) -> bool:
        """Whether one symbol is that probable. A prior can hasten that only so far, and never against the flashes."""
        by_flashes = symbol_probabilities(self.evidence)
        if self.prior is None:
            return bool(by_flashes.max() >= confidence)
        best, doubt = by_flashes.argmax(), 1 - confidence
        with_prior = symbol_probabilities(self.evidence + np.log(self.prior * len(self.prior)))
        alone = max(0.5, 1 - doubt * _MOST_HELP)
        return bool(with_prior[best] >= 1 - doubt / _PRIOR_CAUTION and by_flashes[best] > alone)


@lru_cache(maxsize=4)
def _neighbours(positions: tuple[tuple[float, float], ...]) -> Array:
    return flashing.neighbour_weights(np.array(positions))


class FlashingApplication(Application):
    """A subclass sets `layout`, and calls `begin_selection`, `follow_selection` and `drop_selection`."""

    groups = Param("random", "What flashes together.", choices=["random", "rows-columns"], live=True)
    intervals = Param("exponential", "How the gaps between flashes vary.", choices=["exponential", "fixed"], live=True)
    frame_rate = Param(
        60.0, "The display's refresh rate. Times are whole frames.", unit="Hz", minimum=20, maximum=1000, live=True
    )
    flash_seconds = Param(0.083, "Length of a flash.", unit="s", minimum=0.001, maximum=2, live=True)
    gap_seconds = Param(0.1, "Mean time of darkness between flashes.", unit="s", minimum=0.001, maximum=2, live=True)
    minimum_gap_seconds = Param(0.05, "Shortest such time.", unit="s", minimum=0.001, maximum=2, live=True)
    pause_seconds = Param(2.0, "Time to find the next symbol.", unit="s", minimum=0, maximum=60, live=True)
    repetitions = Param(10, "Repetitions in a selection, unless it stops early.", minimum=1, maximum=100, live=True)
    make_up = Param(True, "Add repetitions for rejected and missed flashes, up to twice as many in all.", live=True)
    stop_early = Param(True, "Select as soon as one symbol reaches `confidence`.", live=True)
    confidence = Param(0.99, "Probability at which a selection stops early.", minimum=0.5, maximum=1, live=True)
    fewest_repetitions = Param(2, "No selection stops before this many.", minimum=1, maximum=100, live=True)
    attention = Param(
        0.9,
        "After the last repetition, select nothing unless it is this probable that any symbol was attended.",
        minimum=0,
        maximum=1,
        live=True,
    )
    photodiode = Param(False, "Light a patch in the top left corner with each flash.", live=True)

    evidence = Output(
        "Each symbol's summed log-likelihood ratio in this selection.",
        axes=["symbol"],
        plot="symbol-evidence",
        send=False,
    )

    def preflight(self, signal: Signal) -> None:
        if "epochs" not in signal.variables:
            raise CraniuxError("It needs the evidence of each flash. Set processing.engine to erp.")
        self.layout: list[Symbol] = []
        self.selection: Selection | None = None
        self.selection_count = self.shown_flashes = self.late_flashes = self.missed_flashes = 0

    def configure(self) -> None:
        if self.minimum_gap_seconds > self.gap_seconds:
            raise CraniuxError(f"It is more than the mean gap, {self.gap_seconds:g} s.", "minimum_gap_seconds")

    def flash(self, group: list[int]) -> tuple[list[scene.Shape], dict[str, Any]]:
        """The shapes of a flash, and what else its display must be told."""
        raise NotImplementedError

    def begin_selection(self, cue: int | None) -> Selection:
        self.selection_count += 1
        self.selection = Selection(self.selection_count, np.zeros(len(self.layout)), cue)
        self.evidence = self.selection.evidence
        self._present_repetition(self.selection, self.pause_seconds)
        return self.selection

    def drop_selection(self) -> None:
        if self.selection and self.selection.unshown:
            self.cancel_stimuli()
        self.selection = None

    def follow_selection(self, selection: Selection, block: Block) -> str:
        """Empty while it goes on; `ended`; or `unseen` if no display shows the flashes."""
        selection.seconds += block.seconds
        selection.silent_seconds += block.seconds
        for marker in block.markers:
            self._note_onset(selection, marker, block.rate)
        for _, schedule, item, evidence, rejected in block.get("epochs", ()):
            if (group := selection.unjudged.pop((int(schedule), int(item)), None)) is not None:
                selection.judged += 1
                selection.rejected += int(rejected)
                selection.evidence = selection.evidence.copy()
                selection.evidence[group] += 0.0 if rejected else evidence
                self.evidence = selection.evidence
        # Silence means that a process was restarted, and has forgotten what it was to answer.
        silent = selection.silent_seconds > _SILENCE_SECONDS + next(iter(selection.unshown.values()), 0.0)
        if silent or selection.missed_running >= _MOST_MISSED_RUNNING:
            return "unseen"
        running_out = len(selection.unshown) <= 1 or sum(selection.unshown.values()) <= _LEAD_SECONDS
        lost = selection.rejected + selection.missed
        extra = min(self.repetitions, round(lost / selection.flashes_in_repetition)) * self.make_up
        if running_out and selection.repetitions < self.repetitions + extra:
            self._present_repetition(selection, 0.0)
        return "ended" if not selection.unjudged or self._is_sure(selection) else ""

    def _is_sure(self, selection: Selection) -> bool:
        return (
            self.stop_early
            and selection.cue is None
            and selection.judged >= self.fewest_repetitions * selection.flashes_in_repetition
            and selection.reaches(self.confidence)
        )

    def choice(self, selection: Selection) -> int | None:
        """The symbol that an ended selection has chosen, if any."""
        if selection.prior is not None:
            is_likely = self._is_sure(selection) or selection.reaches(self.attention)
            return int(selection.evidence.argmax()) if is_likely else None
        attended = self._is_sure(selection) or symbol_probabilities(selection.evidence).sum() >= self.attention
        alone = np.count_nonzero(selection.evidence == selection.evidence.max()) == 1
        return int(selection.evidence.argmax()) if attended and alone else None

    def _note_onset(self, selection: Selection, marker: Marker, rate: float) -> None:
        key = (marker.data.get("schedule", 0), marker.data.get("item", 0))
        if marker.kind not in ("stimulus", "missed") or key not in selection.unshown:
            return
        planned = selection.unshown.pop(key)
        selection.silent_seconds = 0.0
        if marker.kind == "missed":
            selection.unjudged.pop(key, None)
            selection.missed_running, selection.last_onset = selection.missed_running + 1, None
            selection.missed += 1
            self.missed_flashes += 1
            return
        if selection.last_onset is not None:
            self.late_flashes += (marker.sample - selection.last_onset - 1) / rate - planned > 0.5 / self.frame_rate
        selection.missed_running, selection.last_onset = 0, marker.sample
        self.shown_flashes += 1

    def _present_repetition(self, selection: Selection, pause: float) -> None:
        positions = tuple((symbol.x, symbol.y) for symbol in self.layout)
        if self.groups == "random":
            groups = flashing.random_groups(_neighbours(positions), selection.last_group, self.rng)
        else:
            groups = flashing.rows_and_columns(np.array(positions), selection.last_group, self.rng)
        lit, least = (max(1, round(each * self.frame_rate)) for each in (self.flash_seconds, self.minimum_gap_seconds))
        mean = self.gap_seconds * self.frame_rate
        gaps = flashing.gap_frames(len(groups), mean, least, self.intervals == "exponential", self.rng)
        gaps += max(0, round(_SHORTEST_REPETITION_SECONDS * self.frame_rate / len(groups) - lit - mean))
        gaps[0] += round(pause * self.frame_rate)
        starts = np.cumsum(gaps + lit) - lit
        stimuli = []
        for group, start in zip(groups, starts.tolist(), strict=True):
            shapes, extra = self.flash(group)
            label = "flash" if selection.cue is None else "target" if selection.cue in group else "nontarget"
            names = [self.layout[each].name for each in group]
            data = {"selection": selection.number, "repetition": selection.repetitions, "group": group, "names": names}
            timing = (start / self.frame_rate, lit / self.frame_rate)
            stimuli.append(scene.Stimulus(label, *timing, shapes, data={**data, **extra}))
        schedule = self.present(stimuli)
        if not selection.unshown:
            # The display has been idle, so the first of these cannot be late.
            selection.last_onset = None
        for item, group in enumerate(groups):
            selection.unshown[schedule, item] = (int(gaps[item]) + lit) / self.frame_rate
            selection.unjudged[schedule, item] = group
        selection.repetitions += 1
        selection.flashes_in_repetition, selection.last_group = len(groups), groups[-1]
