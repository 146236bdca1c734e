"""The recorder process: it journals each record once, and acknowledges it only after the disk has it."""

import logging
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import zmq
from msgspec.structs import asdict

from craniux import wire
from craniux.errors import CraniuxError
from craniux.messages import to_recorder
from craniux.messages.records import RawRecord
from craniux.messages.request import Ping
from craniux.messages.setup import RecorderSetup
from craniux.messages.status import ClosedRun, RecorderStatus
from craniux.messages.to_parent import Ports
from craniux.recording.journal import SUFFIX, JournalReader, JournalWriter, read_header
from craniux.recording.open_run import OpenRun, create_journal
from craniux.recording.records import ACKNOWLEDGEMENT, DELIVERY, ENTRY_LENGTH, RECORD_KINDS, ROLE_NAMES, STAMP, Stamp
from craniux.transport.calls import Answerer, Handlers
from craniux.transport.child import Parent
from craniux.transport.network import Network

_SYNC_SECONDS = 0.2
# Records are taken in batches, so that the recorder does not wake, and take a core, while a block is in the ring.
_BATCH_MS = 50
# A slow disk is no hang: the engines hold their records, and the session suspends before they run out of room.
_HANG_SECONDS = 60.0
_SECONDS_FOR_LAST_RECORDS = 4.0

log = logging.getLogger("craniux")


@dataclass
class _Stream:
    wanted: int = 0
    synced: int = 0
    attempt: int = 0
    lacking: bool = False
    peer: bytes = b""


class Recorder:
    """Runs are counted from 1 in each session; their files take the next free number of their folder."""

    def __init__(self, setup: RecorderSetup, parent: Parent) -> None:
        self._parent, self._header = parent, asdict(setup.header)
        self._folder = Path(setup.out).absolute()
        self._reserve = setup.free_megabytes * 1e6
        self._network = Network(setup.placement.key, setup.placement.listen, setup.placement.ports)
        inbox, inbox_port = self._network.listen(zmq.ROUTER)
        self._records, records_port = self._network.listen(zmq.ROUTER, rcvhwm=2000)
        self._answerer = Answerer(inbox, Handlers(self))
        self._streams: dict[bytes, _Stream] = {}
        self._runs: dict[int, OpenRun] = {}
        self._outcomes = dict(setup.closed_runs)
        self._last_blocks = dict.fromkeys(ROLE_NAMES, -1)
        self._last_raw: bytes | memoryview = b""
        self._write_error = ""
        self._sync_at = 0.0
        self._bytes_per_second = 0.0
        self._journal_bytes, self._measured_at = 0, time.monotonic()
        parent.tell(Ports(inbox_port, records=records_port))
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._take_up_journals()
        except OSError as error:
            self._network.close()
            raise CraniuxError(f"Cannot record into {self._folder}: {error.strerror}. Give another --out.") from error

    def _take_up_journals(self) -> None:
        """After a restart: go on with this session's journals, and learn from them which records they have."""
        for path in sorted(self._folder.glob(f"*{SUFFIX}")):
            with suppress(CraniuxError):
                header = read_header(path)
                if header.get("session_id") == self._header["session_id"]:
                    self._take_up(path, header["run_in_session"])

    def _take_up(self, path: Path, run: int) -> None:
        if path.with_suffix(".h5").exists():
            self._outcomes[run] = ClosedRun(str(path.with_suffix(".h5")))
            path.unlink()
            return
        stamps, whole, reader = [], 0, JournalReader(path)
        blocks = 0
        for stamp, packed in reader.entries():
            whole = reader.position
            if stamp.role < 3:
                stream = self._streams.setdefault(stamp.stream, _Stream())
                stream.wanted = stream.synced = max(stream.wanted, stamp.number + 1)
                self._note(stamp, packed)
                blocks += stamp.kind == RECORD_KINDS["raw"]
                if stamp.kind in (RECORD_KINDS["begin"], RECORD_KINDS["end"]):
                    stamps.append(stamp)
                if stamp.number % 1000 == 0:
                    self._parent.beat(_HANG_SECONDS)
        # Half a record at the end was never acknowledged, so it will come again.
        with path.open("r+b") as file:
            file.truncate(whole)
        journal = JournalWriter(path)
        journal.synced_size = 0
        journal.sync()
        self._runs[run] = OpenRun(journal)
        self._runs[run].blocks = blocks
        for stamp in stamps:
            self._runs[run].note(stamp)

    def serve(self) -> None:
        leave_at = None
        while self._runs or leave_at is None or time.monotonic() < leave_at - _SECONDS_FOR_LAST_RECORDS + 0.1:
            more = self._take_records()
            self._answerer.serve_next(0 if more else _BATCH_MS)
            if time.monotonic() >= self._sync_at:
                self._sync()
            if self._parent.gone.is_set():
                leave_at = leave_at or time.monotonic() + _SECONDS_FOR_LAST_RECORDS
                if time.monotonic() >= leave_at:
                    self.on_close_runs(to_recorder.CloseRuns(max(self._runs, default=0)))
        self._network.close()

    def _take_records(self) -> bool:
        """Journal what has come, for a short while at most. True if there is more."""
        until = time.monotonic() + 0.05
        while time.monotonic() < until:
            try:
                peer, *parts = self._records.recv_multipart(zmq.DONTWAIT)
            except zmq.Again:
                return False
            if len(parts) == 1 and len(parts[0]) >= DELIVERY.size:
                self._take_message(peer, memoryview(parts[0]))
        return True

    def _take_message(self, peer: bytes, message: memoryview) -> None:
        oldest, attempt = DELIVERY.unpack_from(message)
        start = DELIVERY.size + ENTRY_LENGTH.size
        while start < len(message):
            (length,) = ENTRY_LENGTH.unpack_from(message, start - ENTRY_LENGTH.size)
            if not STAMP.size <= length <= len(message) - start:
                return
            self._take(peer, oldest, attempt, message[start : start + length])
            start += length + ENTRY_LENGTH.size

    def _take(self, peer: bytes, oldest: int, attempt: int, entry: memoryview) -> None:
        stamp = Stamp(*STAMP.unpack_from(entry))
        if stamp.role >= 3:
            return
        stream = self._streams.get(stamp.stream) or self._streams.setdefault(stamp.stream, _Stream())
        # What the sender no longer holds was acknowledged, perhaps by an earlier life of this process.
        stream.wanted = max(stream.wanted, oldest)
        stream.peer, stream.attempt, stream.lacking = peer, attempt, stamp.number > stream.wanted
        if stamp.number != stream.wanted or stamp.kind == RECORD_KINDS["probe"]:
            return
        try:
            if stamp.run not in self._outcomes and not (
                stamp.run in self._runs and self._runs[stamp.run].closing.is_set()
            ):
                run = self._runs.get(stamp.run) or self._open(stamp.run)
                run.journal.append(entry)
                run.note(stamp)
                self._note(stamp, entry[STAMP.size :])
                self._journal_bytes += len(entry)
                if len(run.ended_roles) == 3:
                    self._sync_at = 0.0
            stream.wanted += 1
            self._write_error = ""
        except OSError as error:
            stream.lacking = True
            self._write_error = f"Cannot write to {self._folder}: {error.strerror}. The engines hold their records."

    def _note(self, stamp: Stamp, packed: bytes | memoryview) -> None:
        if stamp.kind == RECORD_KINDS["raw"]:
            self._last_raw = packed
        elif stamp.kind == RECORD_KINDS["block"]:
            self._last_blocks[ROLE_NAMES[stamp.role]] = stamp.block

    def _open(self, number: int) -> OpenRun:
        self._runs[number] = OpenRun(create_journal(self._folder, {**self._header, "run_in_session": number}))
        return self._runs[number]

    def _sync(self) -> None:
        now = time.monotonic()
        self._sync_at = now + _SYNC_SECONDS
        self._parent.beat(_HANG_SECONDS)
        try:
            for run in self._runs.values():
                run.sync()
        except OSError as error:
            self._write_error = f"Cannot sync {self._folder}: {error.strerror}. The engines hold their records."
            return
        for stream in self._streams.values():
            stream.synced = stream.wanted
            if stream.peer:
                answer = ACKNOWLEDGEMENT.pack(stream.synced, stream.wanted, stream.attempt, stream.lacking)
                self._records.send_multipart([stream.peer, answer])
                stream.peer = b""
        for number, run in list(self._runs.items()):
            if run.outcome:
                self._outcomes[number] = run.outcome
                del self._runs[number]
                if run.outcome.error:
                    log.error(run.outcome.error)
            elif len(run.ended_roles) == 3 and not run.closing.is_set():
                run.close()
            if run.closing.is_set():
                self._sync_at = now + 0.03
        if now - self._measured_at >= 1:
            self._bytes_per_second = self._journal_bytes / (now - self._measured_at)
            self._journal_bytes, self._measured_at = 0, now

    # Requests

    def on_ping(self, request: Ping) -> None:
        pass

    def on_check_space(self, request: to_recorder.CheckSpace) -> list[str]:
        if problem := self._write_error or self._lack_of_space():
            raise CraniuxError(problem)
        ours = {run.journal.path for run in self._runs.values()}
        return [str(path) for path in sorted(self._folder.glob(f"*{SUFFIX}")) if path not in ours]

    def _free_bytes(self) -> int:
        try:
            return shutil.disk_usage(self._folder).free
        except OSError:
            return 0

    def _lack_of_space(self) -> str:
        # The journal and the run file grow together, and a suspend takes a few seconds.
        needed = self._reserve + 10 * self._bytes_per_second
        if (free := self._free_bytes()) >= needed:
            return ""
        return (
            f"Only {free / 1e6:.0f} MB are free for {self._folder}, and recording needs {needed / 1e6:.0f} MB. "
            "Make room on that disk."
        )

    def on_annotate(self, request: to_recorder.Annotate) -> None:
        self._header.update(asdict(request))

    def on_find_positions(self, request: to_recorder.FindPositions) -> to_recorder.Positions:
        while self._take_records():
            pass
        roles = {role: to_recorder.Position(block + 1, 0) for role, block in self._last_blocks.items()}
        if self._last_raw:
            record = wire.unpack_as(RawRecord, self._last_raw)
            roles["acquisition"] = to_recorder.Position(record.block + 1, record.sample + len(record.raw))
        return to_recorder.Positions(max([0, *self._runs, *self._outcomes]), roles)

    def on_close_runs(self, request: to_recorder.CloseRuns) -> bool:
        self._take_records()
        for number, run in self._runs.items():
            if number <= request.last and not run.closing.is_set():
                with suppress(OSError):
                    run.sync()
                run.close()
        return True

    def on_status(self, request: to_recorder.Status) -> RecorderStatus:
        free = self._free_bytes()
        alarms = [self._write_error] if self._write_error else []
        if self._bytes_per_second and (minutes := (free - self._reserve) / (2 * self._bytes_per_second) / 60) < 10:
            alarms.append(f"The disk of {self._folder} will be full in about {max(0, minutes):.0f} minutes.")
        newest = self._runs[max(self._runs)] if self._runs else None
        return RecorderStatus(
            open_runs={number: run.closing.is_set() for number, run in self._runs.items()},
            closed_runs=self._outcomes,
            alarms=alarms,
            full=self._write_error or self._lack_of_space(),
            disk={
                "path": str(newest.path) if newest else "",
                "blocks": newest.synced_blocks if newest else 0,
                "bytes": newest.journal.synced_size if newest else 0,
                "free_bytes": free,
            },
        )
