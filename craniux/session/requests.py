"""What a client can ask of a session. `on_` methods serve requests, on the supervisor's thread."""

import logging
import time
from pathlib import Path
from typing import Any

from craniux.engine import registry
from craniux.engine.chain import Settings
from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError, unknown
from craniux.session.config import SessionConfig
from craniux.session.files import session_table
from craniux.session.supervisor import StoppedError, Supervisor

_SECONDS_TO_CLOSE = 20.0

log = logging.getLogger("craniux.session")


def _role(key: str) -> tuple[str, str]:
    role, _, rest = key.strip().partition(".")
    if role not in ROLES:
        raise unknown("role", role, ROLES, key)
    return role, rest


class Requests:
    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor, self._crew, self._lineup = supervisor, supervisor.crew, supervisor.lineup

    def on_set(self, changes: dict[str, Any], folder: str = "") -> dict[str, Any]:
        by_role: dict[str, dict[str, Any]] = {}
        for key, value in changes.items():
            role, name = _role(key)
            by_role.setdefault(role, {})[name] = value
        if not (fixed := [key for key in changes if not self._lineup.is_live(key)]):
            return self._set_live(by_role)
        if self._supervisor.state == "running":
            remedy = (
                f"Use: craniux ctl swap {_role(fixed[0])[0]} ENGINE"
                if fixed[0].endswith(".engine")
                else "Suspend first."
            )
            raise CraniuxError(f"{fixed[0]} cannot change during a run. {remedy}", fixed[0])
        block = self.on_swap(changes, folder)["block"]
        values = {
            f"{part['key']}.{name}": value
            for role in by_role
            for part in self._lineup.descriptions[role]
            for name, value in part["values"].items()
        }
        return {"block": block, "values": {key: values.get(key, value) for key, value in changes.items()}}

    def _set_live(self, by_role: dict[str, dict[str, Any]]) -> dict[str, Any]:
        crew, several = self._crew, len(by_role) > 1
        try:
            if several:
                for role, values in by_role.items():
                    crew.call(role, "try", changes=values)
                deadline = time.monotonic() + 1
                while not crew.call("acquisition", "hold", seconds=0.2) and time.monotonic() < deadline:
                    pass
            answers = {
                role: crew.call(role, "apply", given={"kind": "set", "changes": values})
                for role, values in by_role.items()
            }
        finally:
            if several:
                crew.attempt("acquisition", "hold", seconds=0.0)
        return {
            "block": max((answer["block"] for answer in answers.values()), default=self._next_block()),
            "values": {
                f"{role}.{name}": value for role, answer in answers.items() for name, value in answer["values"].items()
            },
        }

    def _next_block(self) -> int:
        return int(self._crew.members["acquisition"].status.get("next_block", 0))

    def _apply(self, role: str, **given: Any) -> dict[str, Any]:
        block = self._crew.call(role, "apply", given=given)["block"]
        self._crew.keep_status(role, self._crew.call(role, "status"))
        return {"block": block}

    def on_do(self, action: str, arguments: dict[str, Any]) -> dict[str, Any]:
        role, name = _role(action)
        return self._apply(role, kind="do", action=name, arguments=arguments)

    def on_send(self, role: str, name: str, value: Any) -> dict[str, Any]:
        given = {"kind": "message", "name": name, "value": value}
        return {"block": self._crew.call(_role(role)[0], "apply", given=given)["block"]}

    def on_describe(self, role: str) -> list[dict[str, Any]]:
        return list(self._crew.call(_role(role)[0], "describe"))

    def on_settings(self, role: str) -> Settings:
        return dict(self._crew.call(_role(role)[0], "settings"))

    def on_configuration(self) -> dict[str, Any]:
        return session_table(self._lineup.current())

    def on_suspend(self) -> dict[str, Any]:
        supervisor = self._supervisor
        if supervisor.state == "running":
            supervisor.suspend()
            log.info("The session is suspended.")
        path = supervisor.await_closed(supervisor.run, _SECONDS_TO_CLOSE) if supervisor.run else ""
        return {"block": self._next_block(), "run": path}

    def on_resume(self) -> dict[str, Any]:
        if self._supervisor.state != "running":
            self._supervisor.resume()
        return {"block": self._next_block()}

    def on_new_run(self) -> dict[str, Any]:
        return {"block": self._crew.call("acquisition", "new_run")}

    def on_swap(self, changes: dict[str, Any], folder: str = "") -> dict[str, Any]:
        """Change any keys of the roles, engines and stages included, across a suspend."""
        for key in changes:
            if _role(key)[1] == "host":
                raise CraniuxError(f"{key} cannot change in mid-session. Stop, and start again.", key)
        config = self._lineup.current().changed(changes, folder)
        replaced = [role for role in ROLES if f"{role}.engine" in changes]
        for role in replaced:
            self._check_name(config, role)
        text = "; ".join(f"{key} = {value}" for key, value in changes.items())
        return self._install(config, replaced, text)

    @staticmethod
    def _check_name(config: SessionConfig, role: str) -> None:
        """A slip of the finger should not end a run."""
        reference = config.roles[role].engine
        in_file = registry.split_file_reference(reference)
        if config.hosts[role]:
            return
        if in_file and not Path(in_file[0]).is_file():
            raise CraniuxError(f"There is no file {in_file[0]}. Check the path.", f"{role}.engine")
        if not in_file and reference not in registry.installed(role):
            raise unknown(f"{role} engine", reference, registry.installed(role), f"{role}.engine")

    def _install(self, config: SessionConfig, replaced: list[str], text: str) -> dict[str, Any]:
        supervisor = self._supervisor
        was_running = supervisor.state == "running"
        if was_running:
            supervisor.suspend()
            # What changed between the request and the suspend, as by the protocol, must not be undone.
            config = self._lineup.rebased(config)
        try:
            self._lineup.install(config, replaced)
        except StoppedError:
            raise
        except CraniuxError as error:
            if was_running:
                supervisor.resume()
            raise CraniuxError(f"{error}\nNothing was changed.", error.key) from None
        supervisor.note("swap", text)
        log.info("Changed: %s", text)
        if was_running:
            supervisor.resume()
        return {"block": self._next_block()}

    def on_load(self, role: str, path: str) -> dict[str, Any]:
        """At one block if only models and live parameters differ; else as a swap does it."""
        role = _role(role)[0]
        config = self._lineup.current().changed({f"{role}.load": path})
        saved, now = config.roles[role].loaded or {}, self._lineup.settings(role)
        differing = [
            f"{role}.{part_id}.{name}" if part_id else f"{role}.{name}"
            for part_id, part in saved.items()
            for name, value in part["parameters"].items()
            if now.get(part_id, {}).get("parameters", {}).get(name) != value
        ]
        if all(map(self._lineup.is_live, differing)):
            return self._apply(role, kind="load", settings=saved)
        return self._install(config, [], f"{role}.load = {path}")
