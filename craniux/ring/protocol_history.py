"""What a protocol's steps have left behind, which matters once they are taken out of their order."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from craniux.messages.parts import PartDescription
from craniux.schema import Step

COLLECT = "processing.collect"


def keys_set_by(steps: list[Step]) -> set[str]:
    """The parameters that are the protocol's to set. An action turns `collect` on as often as a step does."""
    return {key for step in steps for key in step.set} | {COLLECT}


def starting_values(steps: list[Step], roles: Iterable[list[PartDescription]]) -> dict[str, Any]:
    keys = keys_set_by(steps)
    values = (
        (f"{part['key']}.{name}", value) for parts in roles for part in parts for name, value in part["values"].items()
    )
    return {key: value for key, value in values if key in keys}


@dataclass
class History:
    """Steps are known by their places."""

    # What the parameters that steps set were at the start, and what they are by now.
    starting_values: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)
    # The steps that have ended well since the protocol last went back before them.
    passed: list[int] = field(default_factory=list)
    # For each step, the decoder's stores of examples that grew in it.
    gathered: dict[int, list[str]] = field(default_factory=dict)
    # For each action, the step that called it last.
    callers: dict[str, int] = field(default_factory=dict)

    def enter(self, place: int, step: Step) -> None:
        self.passed = [each for each in self.passed if each < place]
        self.values.update(step.set)
        self.callers.update(dict.fromkeys(step.do, place))

    def note_growth(self, place: int, stores: list[str]) -> None:
        self.gathered[place] = sorted({*self.gathered.get(place, ()), *stores})
        if "examples" in stores:
            self.values[COLLECT] = True

    def as_if_after(self, earlier: list[Step], step: Step) -> Step:
        """The step, setting also what the `earlier` ones would have left it."""
        due = dict(self.starting_values)
        for each in earlier:
            due.update(each.set)
        now = self.starting_values | self.values
        restored = {key: value for key, value in due.items() if now.get(key) != value}
        return step.model_copy(update={"set": restored | step.set})
