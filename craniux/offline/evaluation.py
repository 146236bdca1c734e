"""Trains on recordings and scores others, causally and block by block, through a session's own engines."""

import filecmp
import itertools
import logging
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from craniux import wire
from craniux.engine.block import Array
from craniux.engine.estimators import has_trained_model
from craniux.engine.inspection import left_out_of_settings
from craniux.engine.roles import ROLES
from craniux.engine.slot import Slot
from craniux.engine.step import Stepper
from craniux.errors import CraniuxError, listing
from craniux.offline.chance import Tape
from craniux.offline.local_ring import LocalRing, finish_jobs
from craniux.ring.protocol import Protocol
from craniux.schema import EvaluationStep
from craniux.session.config import SessionConfig, absolute_reference
from craniux.session.files import load_session
from craniux.session.saved import for_decoding, require_replaceable, write_settings

Files = str | Path | Sequence[str | Path]

NO_CONTROL = "There is no training recording whose labels could be spoilt, so this is no control. Give one."
_OPENING_SAMPLES, _OPENING_CHANNELS, _ALIKE = 2000, 16, 0.999

log = logging.getLogger("craniux")


class Played(NamedTuple):
    """A recording, or with `part` only one of so many parts of it."""

    path: str
    part: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.path}, part {self.part[0]} of {self.part[1]}" if self.part else self.path


def evaluate(
    session: str | Path | SessionConfig,
    train: Files,
    test: Files,
    set: Mapping[str, Any] | None = None,
    *,
    shuffle_labels: int | None = None,
    seed: int = 0,
    save: str | Path | None = None,
) -> dict[str, Any]:
    """Train a session's engines on the `train` recordings, and score them on the `test` recordings.

    It returns the metrics of the session's scorer, and the `invalid_share` of the test's blocks. `set` changes the
    session's keys. `shuffle_labels` is a seed that spoils the training labels, as a negative control.
    `save` is a file for the decoder as it stood before the test, which `processing.load` takes. It needs no test.
    """
    files = {
        name: [str(each) for each in ([given] if isinstance(given, str | Path) else given)]
        for name, given in (("train", train), ("test", test))
    }
    if not files["test"] and not (save and files["train"]):
        raise CraniuxError("There is nothing to score. Give a recording with --test, or --train with --save.")
    if save:
        require_replaceable(Path(save))
    config = evaluation_config(session, set or {}, (files["train"] or files["test"])[0])
    for path in files["test"]:
        if any(are_the_same(path, each) for each in (*files["train"], config.roles["processing"].loaded_from)):
            log.warning("%s is also a training file, so its scores say nothing of new signal.", path)
    if shuffle_labels is not None and not files["train"]:
        log.warning("%s", NO_CONTROL)
    with threadpool_limits(1):
        evaluator = Evaluator(config, seed)
        played = {use: [*map(Played, paths)] for use, paths in files.items()}
        evaluator.follow_steps(played, shuffle_labels, Path(save) if save else None)
        return evaluator.metrics() if files["test"] else {}


def are_the_same(one: str, other: str) -> bool:
    """Also a copy under another name."""
    try:
        return os.path.samefile(one, other) or filecmp.cmp(one, other, shallow=False)
    except OSError:
        return False


def evaluation_config(session: str | Path | SessionConfig, changes: Mapping[str, Any], first: str) -> SessionConfig:
    """The session with its source replaced by a recording, and without devices."""
    base = load_session(session, {key: value for key, value in changes.items() if key.startswith("evaluate.")})
    if not base.evaluate.scorer:
        raise CraniuxError(
            f"'{base.name}' names no scorer. Add [evaluate] with scorer = \"...\", or use a preset that has one."
        )
    # A run that had further sources brings them along.
    plain = {"acquisition.engine": "playback", "acquisition.further_sources": {}, "application.devices": []}
    config = base.changed({**plain, **base.evaluate.set})
    return config.changed({**changes, "acquisition.file": first})


def scorer_slot(config: SessionConfig, seed: int) -> Slot:
    reference = absolute_reference(config.evaluate.scorer, "evaluate.scorer")
    return Slot(
        "evaluate", {"id": "", "kind": "scorer", "reference": reference, "parameters": config.evaluate.parameters}, seed
    )


class Evaluator:
    """Plays recordings through a session's engines, with a scorer in place of the subject's task.

    `by_chance` needs one that `keeps_tests`.
    """

    def __init__(self, config: SessionConfig, seed: int, keeps_tests: bool = False) -> None:
        self._config, self._seed, self._keeps_tests = config, seed, keeps_tests
        self.ring = LocalRing(config, seed, roles=ROLES if config.evaluate.application else ROLES[:2], evaluating=True)
        self._slot = self._new_scorer()
        self.scorer = self._slot.component
        self._tapes: list[Tape] = []
        # How each recording of the training, and of the test, begins: a few of its blocks, of a few channels.
        self._openings: dict[bool, dict[Played, list[Array]]] = {True: {}, False: {}}
        self._tested = self._invalid = 0
        self._has_played, self._markers = False, dict[str, None]()
        # Whether the decoder was loaded, or has its model from a file.
        self.is_given = bool(config.roles["processing"].loaded or self.ring.chains["processing"].slots[""].side.files)

    def _new_scorer(self) -> Slot:
        slot = scorer_slot(self._config, self._seed)
        with slot.blamed():
            slot.component.input_signal = self.ring.chains["processing"].source_signal
            slot.component.preflight(slot.component.input_signal)
            slot.component.configure()
        return slot

    def follow_steps(
        self, files: Mapping[str, Sequence[Played]], shuffle_labels: int | None = None, save: Path | None = None
    ) -> None:
        steps = self._config.evaluate.steps
        if self.is_given and not files.get("train") and any(each.play == "train" for each in steps):
            # It is scored as it is.
            steps = [EvaluationStep(set=each.set, play="test") for each in steps if each.play == "test"]
        for step in steps:
            self.obey(step)
            if save and step.play == "test":
                self._save(save)
                save = None
            for path, part in files.get(step.play, ()):
                self.play(path, step.play == "train", shuffle_labels, part)
        if save:
            self._save(save)

    def _save(self, path: Path) -> None:
        chain = self.ring.chains["processing"]
        chain.store_levels()
        settings = chain.settings(afresh=True)
        unsaved = [text for slot in chain.slots.values() for text in left_out_of_settings(slot)]
        if not has_trained_model(settings):
            cause = " ".join(unsaved) or "Give --train, and see that the session's evaluate.steps train the decoder."
            raise CraniuxError(f"No model was trained, so {path} is not written. {cause}")
        earlier = [slot.key for slot in self.ring.chains["acquisition"].slots.values() if any(slot.models().values())]
        for text in unsaved + [f"The model of {key} is not saved. Make it a stage of processing." for key in earlier]:
            log.warning("%s", text)
        write_settings(path, "processing", for_decoding(settings))

    def metrics(self) -> dict[str, Any]:
        share = self._invalid / self._tested if self._tested else None
        return {**wire.plain_copy(self.scorer.results()), "invalid_share": share}

    def twins(self) -> list[tuple[Played, Played]]:
        """The training and test recordings that begin with the same signal, in whatever format and unit."""

        def are_alike(one: list[Array], other: list[Array]) -> bool:
            steps = [np.nan_to_num(np.diff(np.concatenate(each), axis=0)) for each in (one, other)]
            first, second = (each[: min(map(len, steps))] for each in steps)
            return bool(np.vdot(first, second) > _ALIKE * np.linalg.norm(first) * np.linalg.norm(second))

        pairs = itertools.product(self._openings[True].items(), self._openings[False].items())
        return [(train, test) for (train, one), (test, other) in pairs if one and other and are_alike(one, other)]

    def by_chance(self, permutations: int) -> list[dict[str, Any]]:
        """The metrics for each of so many permutations of the tests' labels; empty for one that cannot be scored."""
        found, causes = [], []
        for number in range(permutations):
            scorer = self._new_scorer().component
            try:
                for tape in self._tapes:
                    tape.play_permuted(scorer, [self._seed, number])
                found.append(wire.plain_copy(scorer.results()))
            except Exception as error:
                found.append({})
                causes.append(repr(error))
        if causes:
            log.warning("The scorer failed on %d of %d permutations: %.200s", len(causes), permutations, causes[0])
        return found

    def obey(self, step: EvaluationStep) -> None:
        for order in Protocol(optional_roles=self._config.optional_roles).orders_of(step):
            if order.role not in self.ring.chains:
                raise CraniuxError(f"An evaluation step gives an order to '{order.role}', which does not run here.")
            chain = self.ring.chains[order.role]
            order.number = chain.last_order + 1
            chain.obey([order])
            finish_jobs(chain)
            failures = [*chain.failures.values()]
            failures += [
                f"{slot.key}.{name}: {cause}"
                for slot in chain.slots.values()
                for name, cause in slot.side.activity.failures.items()
            ]
            if failures:
                seen = f" The training recordings have the markers: {listing(self._markers, 12) or 'none'}."
                raise CraniuxError(failures[0] + seen * bool(self._has_played))

    def play(self, path: str, training: bool, shuffle_labels: int | None, part: Sequence[int] = ()) -> None:
        ring, tape = self.ring, None
        self._open(path, shuffle_labels if training else None, part)
        source = ring.chains["acquisition"].slots[""]
        if self._keeps_tests and not training:
            name = f"{Path(path).name}{list(part)}"
            self._tapes.append(tape := Tape(name, ring.producer.signal.rate, source.component.structure_labels()))
        ring.producer.feedback = b""
        opening = self._openings[training][Played(path, tuple(part))] = list[Array]()
        while (block := ring.read()) is not None:
            if len(opening) * block.samples < _OPENING_SAMPLES:
                opening.append(block.signal.reshape(block.samples, -1)[:, :_OPENING_CHANNELS].astype(float))
            # The recording's kinematics are labels, so they reach the decoder only as feedback.
            produced = source.side.take_produced()
            declared = source.component.declared_outputs
            source.side.produced = {name: value for name, value in produced.items() if declared[name].rate}
            block.values = {**produced.pop("labels", {}), **produced}
            self._has_played = True
            self._markers |= {f"{each.label:.40}": None for each in block.markers if training and each.kind != "file"}
            if tape:
                tape.keep_labels(block)
            with self._slot.blamed():
                labels = self.scorer.label(block, training)
            block.values = {}
            turn = ring.send_round(block)
            ring.producer.feedback = wire.pack(labels) if training else b""
            if not training:
                block.invalid = turn.invalid
                self._tested, self._invalid = self._tested + 1, self._invalid + bool(turn.invalid)
                if tape:
                    tape.keep_outputs(turn.invalid, turn.outputs)
                with self._slot.blamed():
                    self.scorer.score(block, labels, turn.outputs)
            for kind, _, text in turn.events:
                if kind == "warning":
                    log.warning("%s", text)
        source.component.close()

    def _open(self, path: str, shuffle_labels: int | None, part: Sequence[int]) -> None:
        chain = self.ring.chains["acquisition"]
        first = chain.source_signal
        changes: dict[str, Any] = {"acquisition.file": path, "acquisition.shuffle_labels": shuffle_labels}
        changes |= {"acquisition.part": list(part)} if part else {}
        slot = Slot("acquisition", self._config.changed(changes).roles["acquisition"].slots()[0], self._seed)
        chain.engine.close()
        chain.preflight_slot(slot, None)
        assert slot.output_signal is not None
        if cause := slot.output_signal.mismatch(first):
            raise CraniuxError(
                f"{path} does not match the first recording: {cause}. Pick channels with acquisition.channels."
            )
        if not math.isclose(slot.output_signal.block_seconds, first.block_seconds, rel_tol=1e-3):
            raise CraniuxError(f"{path} was recorded in other blocks. Give acquisition.block_seconds.")
        chain.slots[""] = slot
        self.ring.steppers["acquisition"] = Stepper(chain)
        self.ring.producer.attach(chain)
