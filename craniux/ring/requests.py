"""Serves the requests that are for any engine process: preflight, wiring, live changes and status."""

import logging
import time

from craniux import wire
from craniux.engine.chain import Chain
from craniux.engine.inspection import left_out_of_settings
from craniux.errors import CraniuxError
from craniux.messages import to_engine
from craniux.messages.inputs import OutsideMessage
from craniux.messages.parts import PartDescription, Settings
from craniux.messages.request import Clock, Ping
from craniux.messages.status import EngineStatus
from craniux.messages.to_recorder import Position
from craniux.ring.checkpoints import Checkpoint
from craniux.ring.engine_process import EngineProcess
from craniux.ring.inbox import NextRole
from craniux.signals import Signal
from craniux.transport.calls import Link, NoAnswerError
from craniux.transport.network import diagnose

log = logging.getLogger("craniux")


class EngineRequests:
    """`craniux.messages.to_engine` says what each request means."""

    def __init__(self, process: EngineProcess) -> None:
        self._process, self._records = process, process.records
        self._prepared: Chain | None = None

    def on_prepare(self, request: to_engine.Prepare) -> Signal | None:
        process = self._process
        process.allow_for(to_engine.PREFLIGHT_SECONDS)
        self._prepared = None
        chain = Chain(process.role, request.configs, process.setup.header.seed)
        described = process.preflight(chain, request.signal, request.replaced)
        if process.ready:
            chain.inherit(process.chain, request.replaced, keep_models=not request.settings)
        for name, saved in (request.optional_settings or {}).items():
            try:
                chain.slots[name].adopt_models(saved)
            except CraniuxError as error:
                log.warning("It starts untrained. %s", error)
        chain.take_up_saved(request.settings or {})
        for order in request.orders:
            chain.check_order(order)
        self._prepared = chain
        return described

    def on_take_pieces(self, request: to_engine.TakePieces) -> None:
        self._process.checkpointer.received.update({piece.number: piece.array for piece in request.pieces})

    def on_commit(self, request: to_engine.Commit) -> list[PartDescription]:
        if not self._prepared:
            raise CraniuxError("No chain has passed preflight.")
        chain, self._prepared = self._prepared, None
        self._process.install(chain, wire.unpack_as(Checkpoint, request.checkpoint) if request.checkpoint else None)
        return chain.describe()

    def on_abort(self, request: to_engine.Abort) -> None:
        self._prepared = None
        self._process.take_back_hardware()

    def on_connect(self, request: to_engine.Connect) -> None:
        process = self._process
        if request.next_role:
            if process.next_role:
                process.next_role.close()
            process.next_role = NextRole(process.network, request.next_role, request.shortcut)
        if request.recorder:
            self._records.outbox.connect(request.recorder, request.recorder_shortcut)

    def on_reach(self, request: to_engine.Reach) -> str:
        self._process.allow_for(10)
        link = Link(self._process.network, request.address, "")
        try:
            link.call(Ping(), 2.5)
        except NoAnswerError:
            return diagnose(link.address)
        finally:
            link.close()
        return ""

    def on_ping(self, request: Ping) -> None:
        pass

    def on_clock(self, request: Clock) -> int:
        return time.perf_counter_ns()

    def on_resync(self, request: to_engine.Resync) -> to_engine.Standing:
        records = self._records
        records.snapshot_due = True
        if request.position:
            records.next_index, records.next_sample = request.position.block, request.position.sample
        records.ended_run = max(records.ended_run, request.ended_run)
        for event in request.events:
            records.add_event(event)
        self._process.repeat_news()
        return to_engine.Standing(
            max(records.run, records.ended_run), Position(records.next_index, records.next_sample)
        )

    def on_record_event(self, request: to_engine.RecordEvent) -> bool:
        self._process.record_now([request.kind, request.source, request.text, *filter(None, [request.data])])
        return self._process.ready

    def on_apply(self, request: to_engine.Apply) -> to_engine.Applied:
        process = self._process
        values = process.require_chain().apply(request.given)
        process.jobs.start(process.chain)
        if not isinstance(request.given, OutsideMessage):
            process.save_settings()
        return to_engine.Applied(self._records.next_index, values)

    def on_try_changes(self, request: to_engine.TryChanges) -> None:
        self._process.require_chain().change(request.changes, keep=False)

    def on_describe(self, request: to_engine.Describe) -> list[PartDescription]:
        return self._process.require_chain().describe()

    def on_settings(self, request: to_engine.Settings) -> Settings:
        return self._process.require_chain().settings(afresh=True)

    def on_find_unsaved(self, request: to_engine.FindUnsaved) -> list[str]:
        return [text for slot in self._process.require_chain().slots.values() for text in left_out_of_settings(slot)]

    def on_clear_error(self, request: to_engine.ClearError) -> None:
        self._process.error, self._process.lost_work = "", False

    def on_end_run(self, request: to_engine.EndRun) -> None:
        self._process.end_run(request.run)

    def on_status(self, request: to_engine.Status) -> EngineStatus:
        return self._process.status(request.results)
