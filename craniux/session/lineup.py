"""Which engines and stages the ring runs, and changing them: all roles pass preflight, or none changes."""

from collections.abc import Collection
from typing import Any

from craniux import wire
from craniux.engine.chain import Settings
from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError
from craniux.ring.protocol import Protocol
from craniux.ring.requests import PREFLIGHT_SECONDS
from craniux.session.config import SessionConfig
from craniux.session.crew import Crew


class Lineup:
    def __init__(self, crew: Crew, config: SessionConfig) -> None:
        self._crew, self.config = crew, config
        # Counts installations, so that a window knows when to ask for the declarations again.
        self.generation = 0
        self.descriptions: dict[str, list[dict[str, Any]]] = {}
        self._inputs: dict[str, dict[str, Any] | None] = {}
        # The trained models of engines that were swapped out, by role and engine.
        self._shelf: dict[tuple[str, str], dict[str, Any]] = {}

    def settings(self, role: str) -> Settings:
        """From the process, or if it cannot answer, as it last left them with its keeper."""
        packed = self._crew.members[role].host.saved.get((role, "settings"))
        settings: Settings = self._crew.attempt(role, "settings") or (wire.unpack(packed) if packed else {})
        return settings

    def is_live(self, key: str) -> bool:
        """False if setting this key takes a new preflight. An unknown parameter is left for its role to name."""
        role, _, rest = key.partition(".")
        part_id, _, name = rest.rpartition(".")
        if role not in ROLES or name in ("engine", "stages", "devices", "stage", "device", "load", "host"):
            return False
        parts = [part for part in self.descriptions[role] if part["id"] == part_id and name in part["parameters"]]
        return all(part["parameters"][name]["live"] for part in parts)

    def current(self) -> SessionConfig:
        """The configuration with every change made since the start. A value at its default is left out."""
        for role in ROLES:
            config, settings = self.config.roles[role], self.settings(role)
            config.loaded = None
            for described in self.descriptions[role]:
                if described["id"] in settings:
                    part, declared = config.parts[described["id"]], described["parameters"]
                    part.remembered = {
                        name: value
                        for name, value in settings[described["id"]]["parameters"].items()
                        if name in part.parameters or name not in declared or value != declared[name]["default"]
                    }
                    part.parameters, part.folders = {}, {}
            if "" in settings:
                self._shelf[role, config.engine] = settings[""]
        return self.config

    def rebased(self, config: SessionConfig) -> SessionConfig:
        """A changed copy of `current`, with what the engines have changed since it was taken."""
        for role, now in self.current().roles.items():
            for part_id, part in config.roles[role].parts.items():
                if part_id in now.parts and now.parts[part_id].reference == part.reference:
                    part.remembered = now.parts[part_id].remembered
        return config

    def install(self, config: SessionConfig, replaced: Collection[str] = ()) -> None:
        """Preflight the whole chain beside the one in use, and only then put it in place."""
        protocol = Protocol(config.steps(), config.optional_roles)
        orders = [] if self.generation else [order for step in protocol.steps for order in protocol.orders_of(step)]
        inputs: dict[str, dict[str, Any] | None] = {}
        signal = None
        try:
            for role in ROLES:
                inputs[role] = signal
                shelved = self._shelf.get((role, config.roles[role].engine))
                fresh_process = self.generation and not self._crew.members[role].status.get("ready", True)
                signal = self._crew.call(
                    role,
                    "prepare",
                    PREFLIGHT_SECONDS,
                    configs=config.roles[role].slots(),
                    signal=signal,
                    replaced=role in replaced,
                    settings=config.roles[role].loaded,
                    optional_settings={"": shelved} if shelved and (role in replaced or fresh_process) else None,
                    orders=[order for order in orders if order["role"] == role],
                )
        except CraniuxError:
            for role in inputs:
                self._crew.attempt(role, "abort")
            raise
        self.config, self._inputs = config, inputs
        self.generation += 1
        for role in ROLES:
            self.descriptions[role] = self._crew.call(role, "commit", 30.0)

    def revive(self, role: str) -> None:
        """Give a restarted process the parameters, models and state that its last life left."""
        saved = self._crew.members[role].host.saved
        settings = wire.unpack(saved[role, "settings"]) if (role, "settings") in saved else None
        configs = self.config.roles[role].slots()
        if settings:
            configs = [{**each, "parameters": {}, "remembered": each["parameters"]} for each in settings.values()]
            configs = [
                {name: each[name] for name in ("id", "kind", "reference", "parameters", "remembered")}
                for each in configs
            ]
        self._crew.call(
            role, "prepare", PREFLIGHT_SECONDS, configs=configs, signal=self._inputs[role], settings=settings
        )

    def commit_revived(self, role: str) -> None:
        checkpoint = self._crew.members[role].host.saved.get((role, "state"))
        self.descriptions[role] = self._crew.call(role, "commit", 30.0, checkpoint=checkpoint)
