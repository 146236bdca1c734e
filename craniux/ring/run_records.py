"""Where one role stands in the session, and the records that it makes of that."""

import logging
import os
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from itertools import groupby
from typing import Any

from msgspec.structs import asdict

from craniux import wire
from craniux.engine.estimators import versions
from craniux.engine.state import UnsavableError
from craniux.engine.step import Stepper
from craniux.messages.parts import PartDescription
from craniux.messages.records import BeginRecord, EventsRecord, Record
from craniux.messages.setup import Setup
from craniux.messages.snapshots import FirstFeedback, Snapshot
from craniux.places import second_places
from craniux.recording.journal import rescued_journals
from craniux.ring.outbox import RecordOutbox
from craniux.system import system

_LOG_LEVELS = {"warning": logging.WARNING, "fault": logging.ERROR, "note": logging.INFO}
_SECONDS_TO_DRAIN = 3.0
_MODEL_LIBRARIES = ("sklearn", "pyriemann", "mne", "skops", "joblib", "onnxruntime", "torch")

log = logging.getLogger("craniux")


def log_events(events: Iterable[list[str]]) -> None:
    for kind, _, text, *_ in events:
        if kind in _LOG_LEVELS:
            log.log(_LOG_LEVELS[kind], text)


class RunRecords:
    """`run` is the open run, or 0 between two. With `snapshot_due`, the next block starts with a snapshot."""

    def __init__(self, setup: Setup) -> None:
        self._role, self._header = setup.role, setup.header
        self.outbox = RecordOutbox(setup.placement.key, setup.role)
        self.run = self.ended_run = 0
        self.next_index = self.next_sample = 0
        self.snapshot_due = False
        self.snapshot_bytes = 0
        self._description: list[PartDescription] = []
        # Events from other threads, and events with no block to go with, each with the block and sample of its time.
        self._loose_events: deque[tuple[tuple[int, int], list[Any]]] = deque(maxlen=10_000)
        self._run_began = (0, 0)

    def put(self, record: Record) -> None:
        self.outbox.put(self.run, record)

    def open_run(self, run: int, index: int) -> None:
        self.run, self.snapshot_due, self._run_began = run, True, (index, self.next_sample)

    def add_event(self, event: list[Any], sample: int | None = None) -> None:
        """Record an event that belongs to no block, by default at the next block's start. Any thread may call it."""
        self._loose_events.append(((self.next_index, self.next_sample if sample is None else sample), event))

    def report(self, kind: str, source: str, text: str, data: dict[str, Any] | None = None) -> None:
        """The same, and log it."""
        self.add_event([kind, source, text, *([data] if data else [])])
        log_events([[kind, source, text]])

    def flush_events(self) -> None:
        if self._loose_events and self.run:
            taken = [self._loose_events.popleft() for _ in range(len(self._loose_events))]
            for (block, sample), group in groupby(taken, lambda each: max(each[0], self._run_began)):
                self.put(EventsRecord(block=block, sample=sample, events=[event for _, event in group]))

    def beginning(self, stepper: Stepper, index: int, incoming: FirstFeedback | list[Any] | None) -> BeginRecord:
        """The record with a snapshot from which a replay can start at this block."""
        chain, self.snapshot_due = stepper.chain, False
        record = BeginRecord(
            block=index, sample=self.next_sample, description=chain.describe(), configuration=chain.configs()
        )
        self._description, record.libraries = record.description, versions(_MODEL_LIBRARIES)
        slots = [each for slot in chain.slots.values() for each in (slot, *slot.further.values())]
        record.sources = {source.hash: source.content for slot in slots for source in slot.sources()}
        try:
            signal = chain.input_signal or chain.source_signal
            record.snapshot = wire.pack(Snapshot(chain.settings(afresh=True), chain.state(), signal, incoming))
            self.snapshot_bytes = len(record.snapshot)
        except UnsavableError as error:
            self.report("warning", self._role, f"This run cannot be replayed. {error}")
        # The snapshot holds their effect.
        chain.inputs = []
        stepper.add_changes(record, everything=True)
        return record

    def close(self) -> None:
        """Wait a moment for the recorder. What it has not confirmed by then is written to this host's disk."""
        deadline = time.monotonic() + _SECONDS_TO_DRAIN
        while self.outbox.held_bytes and time.monotonic() < deadline:
            self.outbox.service()
            time.sleep(0.02)
        if self.outbox.held_bytes:
            self._rescue()
        self.outbox.close()
        # Also those of an earlier life, whose word may have died with its agent.
        for folder in {path.parent for path in rescued_journals(self._header.session_id)}:
            log.error(
                "The recorder did not confirm some records. Recovering the session's folder on this host takes "
                "them in. If it has no journal here, run: craniux recover %s",
                system.quoted(folder),
            )

    def _rescue(self) -> None:
        name = f"rescued-{self._header.session_id}-{self._role}-{os.getpid()}.journal"
        header = {**asdict(self._header), "rescued": self._role, "run_in_session": max(self.run, self.ended_run)}
        # The record that gave the rate, channels and units has reached the recorder, and is not among these.
        header["description"] = self._description
        for folder in second_places():
            with suppress(OSError):
                self.outbox.rescue(folder / name, header)
                return
