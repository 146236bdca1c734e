"""A session while it is being set up: where it came from, and the changes made since. No Qt."""

from dataclasses import dataclass, field
from typing import Any

from craniux.session.config import SessionConfig
from craniux.session.files import load_session


@dataclass
class Draft:
    """It is plain data, so that the process that runs the session builds the very same one.

    `edits` are in order, since a parameter belongs to the engine that was chosen when it was set.
    """

    source: str = "center-out"
    out: str = "runs"
    edits: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    endless: bool = False

    def edited(self) -> SessionConfig:
        """With all the steps of its protocol."""
        config = load_session(self.source)
        for changes in self.edits:
            config = config.changed(changes)
        return config

    def config(self) -> SessionConfig:
        config = self.edited()
        config.protocol = [step for step in config.protocol if step.name not in self.skipped]
        if self.endless and config.protocol:
            config.protocol[-1] = config.protocol[-1].model_copy(update={"until": "stop"})
        return config
