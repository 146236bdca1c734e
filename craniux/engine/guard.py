"""What the framework does for any decoder about bad electrodes and other levels, before and after each block."""

from dataclasses import replace

from craniux.engine import verdicts
from craniux.engine.block import Block
from craniux.engine.chain import Chain
from craniux.engine.training import Examples, describe_forgetting
from craniux.errors import listing
from craniux.messages.levels import TrainedLevels

_MARK_SECONDS = 0.25
_REPEAT_SECONDS = 60.0


class DecoderGuard:
    """Stops a decoder that has lost what it needs, keeps faults out of its examples, and stores levels with models."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._slots = list(chain.slots.values())
        self._electrodes = set(chain.engine.input_signal.electrodes)
        self._told: dict[frozenset[str], float] = {}
        self._mentioned = False
        self._renewals = [
            (slot, model.renewed_by)
            for slot in self._slots
            for model in slot.component.declared_models.values()
            if model.renewed_by
        ]
        self._newest: TrainedLevels | None = None
        self._expected: tuple[TrainedLevels | None, int] = (None, 0)

    def check_needs(self, block: Block) -> None:
        """Between the stages and the decoder, for a block that has verdicts."""
        engine, dropped = self._chain.engine, block.envelope.dropped
        needed, spare = set(engine.needed_electrodes()), engine.input_signal.spare_electrodes
        lost = [name for name in dropped if name in needed]
        if spare and needed and needed <= {*block.bad_channels}:
            lost = [name for name in block.bad_channels if name in needed]
        if len(lost) > spare:
            block.mark_lost(lost)
        if lost and block.time >= self._told.get(key := frozenset(lost), -1e9) + _REPEAT_SECONDS:
            self._told = {**dict(list(self._told.items())[-100:]), key: block.time}
            text = f"The decoder goes on without {listing(lost)}."
            if len(lost) > spare:
                text = (
                    f"The decoder needs {listing(lost)}, so devices stay safe until that is mended. "
                    "To do without a channel, name it in acquisition.exclude and train again."
                )
            self._chain.events.append(["warning", "processing", text])

    def after(self, block: Block) -> None:
        chain, envelope = self._chain, block.envelope
        measuring = has_levels = False
        for slot in self._slots:
            measuring = measuring or bool(slot.side.activity.running)
            has_levels = has_levels or slot.levels is not None or slot.side.newly_trained
        if measuring:
            envelope.renewing = self._renewal()
        if block.verdicts or chain.last_bad:
            self._forget_spoilt_examples(block)
        if (block.bad_channels or chain.lacks_excluded) and not envelope.paused:
            is_lost = str(block.invalid).startswith(verdicts.LOST_ELECTRODE)
            excluded = [name for name in block.bad_channels if is_lost and name not in chain.last_bad]
            chain.lacks_excluded = ", ".join(name for name in excluded if name.strip(" .") in block.invalid)
        if envelope.paused == "no display":
            # It may have frozen a second before that showed.
            for examples in self._example_stores():
                examples.forget_since(block.time - verdicts.DETECTION_SECONDS)
        began = block.sample / block.rate
        if int(began / _MARK_SECONDS) != int((began + block.samples / block.rate) / _MARK_SECONDS):
            if not envelope.renewing:
                stores = chain.slots[""].example_stores().items()
                envelope.grown = [name for name, each in stores if each.marks and each.marks[-1][1] < each.added]
            for examples in self._example_stores():
                examples.mark(block.time + block.seconds)
                if not examples.told_of_forgetting and (forgetting := describe_forgetting(examples)):
                    examples.told_of_forgetting = True
                    chain.events.append(["warning", "processing", forgetting])
        if measuring and not chain.level_history.measuring:
            # What is measured from here on is to be compared with the levels from here on.
            chain.level_history.clear()
        chain.level_history.measuring = measuring
        if envelope.levels:
            # A renewal waits out a fault, and whatever mends that may change the levels.
            if block.learnable or not envelope.renewing:
                chain.level_history.add(envelope.levels)
            envelope.levels = None
            self._mention_unknown_levels()
        if not (has_levels or envelope.compared_with):
            return
        self._newest = chain.store_levels()
        levels, checksum = self._expected_levels(bool(envelope.renewing))
        if checksum != envelope.compared_with:
            envelope.trained_levels = levels

    def _renewal(self) -> str:
        """The one that runs, if any."""
        return next((f"{slot.key}.{name}" for slot, name in self._renewals if name in slot.side.activity.running), "")

    def _example_stores(self) -> list[Examples]:
        return [each for slot in self._slots for each in slot.example_stores().values()]

    def _forget_spoilt_examples(self, block: Block) -> None:
        chain = self._chain
        bad = [name for name in block.bad_channels if block.verdicts.get(name, verdicts.EXCLUDED) != verdicts.EXCLUDED]
        began = self._electrodes.intersection(bad).difference(chain.last_bad)
        if began or (bad and block.invalid.startswith(verdicts.LOST_ELECTRODE)):
            for examples in self._example_stores():
                examples.forget_since(block.time - verdicts.DETECTION_SECONDS)
        chain.last_bad = bad

    def _mention_unknown_levels(self) -> None:
        if self._mentioned or not self._renewals:
            return
        self._mentioned = True
        trained = any(
            model and slot.component.declared_models[name].follows_levels
            for slot, _ in self._renewals
            for name, model in slot.models().items()
        )
        if trained and not any(slot.levels or slot.side.newly_trained for slot in self._slots):
            text = (
                "This decoder was saved without the levels of its training, so a change of gain would go unnoticed. "
                f"Have the subject rest, and call {self._renewals[0][0].key}.{self._renewals[0][1]} to store them."
            )
            self._chain.events.append(["warning", "processing", text])

    def _expected_levels(self, renewing: bool) -> tuple[TrainedLevels | None, int]:
        """What the judge is to compare with, and its checksum. A renewal is there to measure other levels."""
        if not self._newest or renewing:
            return None, 0
        if not self._expected[0] or self._expected[0].values is not self._newest.values:
            renewal = next((f"{slot.key}.{action}" for slot, action in self._renewals), "")
            levels = replace(self._newest, renewal=renewal)
            self._expected = (levels, levels.checksum)
        return self._expected
