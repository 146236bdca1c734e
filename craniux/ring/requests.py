"""The requests that every engine process serves: preflight, wiring, live changes and status."""

import gc
import time
from collections.abc import Iterable
from typing import Any

from craniux import wire
from craniux.engine.chain import Chain, Settings
from craniux.engine.signal import Signal
from craniux.engine.step import Stepper
from craniux.errors import CraniuxError, explain
from craniux.ring.inbox import NextRole
from craniux.ring.network import Link, NoAnswerError, diagnose
from craniux.ring.node import Node, log

PREFLIGHT_SECONDS = 180.0
_SHORT_BLOCK_SECONDS = 0.008


class ServingNode(Node):
    """A request of kind `x` calls `on_x`."""

    _prepared: Chain | None = None

    def on_prepare(
        self,
        configs: list[dict[str, Any]],
        signal: dict[str, Any] | None,
        replaced: bool = False,
        settings: Settings | None = None,
        optional_settings: Settings | None = None,
        orders: list[dict[str, Any]] | None = None,
    ) -> dict[str, Any] | None:
        """Build a chain and run its preflight beside the one in use. `commit` puts it in place.

        The models of `settings` must fit. Those of `optional_settings`, from an earlier use of an engine, may not.
        """
        self.parent.beat(PREFLIGHT_SECONDS)
        self._beat_at = 0.0
        self._prepared = None
        chain = Chain(self.role, configs, self.setup["header"]["seed"])
        described = self.preflight(chain, Signal(**signal) if signal else None, replaced)
        if self.ready:
            chain.inherit(self.chain, replaced, keep_models=not settings)
        for name, saved in (optional_settings or {}).items():
            try:
                chain.slots[name].adopt_models(saved)
            except CraniuxError as error:
                log.warning("It starts untrained. %s", error)
        for name, saved in (settings or {}).items():
            chain.slots[name].adopt_models(saved)
        for order in orders or ():
            chain.check_order(order)
        self._prepared = chain
        return described.to_dict() if described else None

    def preflight(self, chain: Chain, signal: Signal | None, replaced: bool) -> Signal | None:
        return chain.preflight(signal)

    def on_commit(self, checkpoint: bytes | None = None) -> list[dict[str, Any]]:
        if not self._prepared:
            raise CraniuxError("No chain has passed preflight.")
        self.chain, self._prepared = self._prepared, None
        self.stepper = Stepper(self.chain)
        for slot, number in [key for key in self.trainings if key[0] not in self.chain.slots.values()]:
            self.trainings.pop((slot, number)).cancel()
        self.ready, self.error = True, ""
        block_seconds = (self.chain.input_signal or self.chain.source_signal).block_seconds
        self.hurried = self.fast or block_seconds < _SHORT_BLOCK_SECONDS
        self.outbox.batch_seconds = _SHORT_BLOCK_SECONDS if self.hurried else 0.0
        saved = wire.unpack(checkpoint) if checkpoint else None
        self.before_first_block = not saved
        if saved:
            try:
                self.chain.restore(saved["chain"])
            except Exception as error:
                log.warning("It restarts with its parameters and models alone: %s", explain(error))
            self.chain.abandon_jobs("Its process was restarted while it ran. Try again.")
        self.views.reset()
        self.committed(saved)
        self.settings_changed()
        self.checkpoint()
        # What start-up made is never garbage, and a full collection that walks it would cost a block tens of ms.
        if not self.setup["threads"]:
            gc.freeze()
        return self.chain.describe()

    def committed(self, checkpoint: dict[str, Any] | None) -> None:
        """Take up the source or the devices of the new chain."""

    def on_abort(self) -> None:
        self._prepared = None

    def on_connect(
        self, next: list[Any] | None = None, shortcut: Any = None, recorder: list[Any] | None = None
    ) -> None:
        if next:
            if self.next:
                self.next.close()
            self.next = NextRole(self.network, (next[0], next[1]), shortcut)
        if recorder:
            self.outbox.connect((recorder[0], recorder[1]))

    def on_reach(self, address: list[Any]) -> str:
        """Why this process cannot reach another; empty if it can."""
        self.parent.beat(10)
        link = Link(self.network, (address[0], address[1]), "")
        try:
            link.call("ping", 2.5)
        except NoAnswerError:
            return diagnose(link.address)
        finally:
            link.close()
        return ""

    def on_ping(self) -> None:
        pass

    def on_clock(self) -> int:
        return time.perf_counter_ns()

    def on_resync(self, next_index: int = 0, ended_run: int = 0, events: Iterable[list[str]] = ()) -> list[int]:
        """Some process was restarted: the next block starts with a snapshot. Returns that block and its sample."""
        self.snapshot_due = True
        self.next_index, self.ended_run = max(self.next_index, next_index), max(self.ended_run, ended_run)
        self.loose_events.extend(events)
        return [self.next_index, self.next_sample]

    def on_event(self, kind: str, source: str, text: str) -> bool:
        self.loose_events.append([str(kind), str(source), str(text)])
        return self.ready

    def on_apply(self, given: dict[str, Any]) -> dict[str, Any]:
        """A change, an action or a message from outside. It holds from the block that the answer names."""
        if given["kind"] not in ("set", "do", "load", "message"):
            raise CraniuxError(f"There is no input of kind '{given['kind']}'.")
        self._require_chain()
        result = self.chain.apply(given)
        self.start_jobs()
        if given["kind"] != "message":
            self.settings_changed()
            self._checkpoint_at = 0.0
        return {"block": self.next_index, "values": result}

    def on_try(self, changes: dict[str, Any]) -> None:
        self._require_chain()
        self.chain.change(changes, keep=False)

    def _require_chain(self) -> None:
        if not self.ready:
            raise CraniuxError(f"The {self.role} process has no working engine. Swap one in.")

    def on_describe(self) -> list[dict[str, Any]]:
        self._require_chain()
        return self.chain.describe()

    def on_settings(self) -> Settings:
        self._require_chain()
        return self.chain.settings()

    def on_clear_error(self) -> None:
        self.error = ""

    def on_status(self, results: bool = False) -> dict[str, Any]:
        status = {
            "next_block": self.next_index,
            "next_sample": self.next_sample,
            "ready": self.ready,
            "open_run": self.run,
            "error": self.error,
            "revision": self.revision,
            "refused_messages": self.malformed,
            "unconfirmed_bytes": self.outbox.held_bytes,
            "unconfirmed_seconds": self.outbox.waited,
            "actions": {},
            "alarms": [],
        }
        if self.ready:
            status["actions"] = running = self.chain.running_actions()
            for (slot, number), training in self.trainings.items():
                running[f"{slot.key}.{slot.component._activity.jobs[number][1]}"] = training.progress
            status["failures"] = dict(self.chain.last_failures)
            status["trials"] = self.chain.engine._activity.trials
            if results:
                status["results"] = self._results()
        return status
