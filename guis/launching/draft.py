"""A session while it is being set up: where it came from, and the changes made since. No Qt."""

from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

from craniux.schema import Step
from craniux.session.config import SessionConfig
from craniux.session.decoders import KeptDecoder
from craniux.session.files import load_session

# What presets call their subjects. A person's runs must not be filed under these.
NOBODY = ("simulated", "playback", "test", "anonymous")
_LOAD = "processing.load"


def _only_fits(step: Step) -> bool:
    """Until such a step has passed, the decoder has nothing of what the one before it gathered."""
    return bool(step.do) and not (step.seconds or step.trials) and all(key.startswith("processing.") for key in step.do)


@dataclass
class Draft:
    """It is plain data, so that the process that runs the session builds the very same one.

    `edits` are in order, since a parameter belongs to the engine that was chosen when it was set. A kept `decoder`,
    and the steps that it `spares` the subject, hold for today and are not saved.
    """

    source: str = "center-out"
    out: str = "runs"
    edits: list[dict[str, Any]] = field(default_factory=list)
    endless: bool = False
    decoder: str = ""
    spares: list[str] = field(default_factory=list)

    def edited(self) -> SessionConfig:
        """With the protocol as its editor has it."""
        config = load_session(self.source)
        for changes in self.edits:
            config = config.changed(changes)
        return config

    def config(self) -> SessionConfig:
        config = self.edited()
        steps = [
            step.model_copy(update={"skip": True}) if step.name in self.spares else step for step in config.protocol
        ]
        if self.endless and (played := [place for place, step in enumerate(steps) if not step.skip]):
            steps[played[-1]] = steps[played[-1]].model_copy(update={"until": "stop"})
        config.protocol = steps if not all(step.skip for step in steps) else []
        return config

    def to_save(self) -> SessionConfig:
        draft = self.without_decoder()
        config = draft.config()
        config.protocol = config.protocol or draft.edited().protocol
        return config

    def without_decoder(self) -> "Draft":
        edits = [each for each in self.edits if each != {_LOAD: self.decoder}]
        return replace(self, edits=edits, decoder="", spares=[])

    def with_decoder(self, kept: KeptDecoder, config: SessionConfig) -> "Draft":
        """It spares the steps that it has been through, up to the last in which the decoder measures or learns."""
        plain, steps = self.without_decoder(), config.protocol
        teaching = [place for place, step in enumerate(steps) if any(key.startswith("processing.") for key in step.do)]
        made = [step for step in steps[: max(teaching, default=-1) + 1] if not step.skip]
        spares = [
            step.name
            for step, following in zip_longest(made, made[1:])
            if step.name in kept.steps_done
            and not (following and _only_fits(following) and following.name not in kept.steps_done)
        ]
        return replace(plain, edits=[*plain.edits, {_LOAD: str(kept.path)}], decoder=str(kept.path), spares=spares)
