"""The recorder process: it journals each record once, and acknowledges it only after the disk has it."""

import errno
import time
from contextlib import suppress
from dataclasses import dataclass

import zmq
from msgspec.structs import asdict

from craniux import wire
from craniux.errors import CraniuxError
from craniux.messages import to_recorder
from craniux.messages.records import BlockRecord, RawRecord
from craniux.messages.request import Ping
from craniux.messages.setup import RecorderSetup
from craniux.messages.status import RecorderStatus
from craniux.messages.to_parent import Ports
from craniux.messages.to_recorder import Position
from craniux.recording.accounts import ENGINE_ROLES
from craniux.recording.journal import journals_in
from craniux.recording.records import (
    ACKNOWLEDGEMENT,
    DELIVERY,
    ENTRY_LENGTH,
    RECORD_KINDS,
    ROLE_NAMES,
    SHARED_ENTRY,
    STAMP,
    Stamp,
)
from craniux.recording.run_files import RunFiles
from craniux.transport import shortcut
from craniux.transport.calls import Answerer, Handlers
from craniux.transport.child import Parent
from craniux.transport.network import Network

_SYNC_SECONDS = 0.2
# Records are taken in batches, so that the recorder does not wake, and take a core, while a block is in the ring.
_BATCH_MS = 50
# A slow disk is no hang: the engines hold their records, and the session suspends before they run out of room.
_HANG_SECONDS = 60.0
_SECONDS_FOR_LAST_RECORDS = 4.0
_MOVE_AGAIN_SECONDS = 2.0
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


@dataclass
class _Stream:
    wanted: int = 0
    synced: int = 0
    attempt: int = 0
    lacking: bool = False
    # Whom to acknowledge to: an identity of ZeroMQ's, or one who took the shortcut.
    peer: bytes | shortcut.Caller = b""


class Recorder:
    """Runs are counted from 1 in each session; their files take the next free number of their folder."""

    def __init__(self, setup: RecorderSetup, parent: Parent) -> None:
        self._setup, self._parent, self._header = setup, parent, asdict(setup.header)
        # It may have a long run to finish and verify after its launcher has died.
        parent.patience = setup.stop_seconds + _SECONDS_FOR_LAST_RECORDS
        self._reserve = setup.free_megabytes * 1e6
        self._network = Network(setup.placement.key, setup.placement.listen, setup.placement.ports)
        inbox, inbox_port = self._network.listen(zmq.ROUTER)
        self._records, records_port = self._network.listen(zmq.ROUTER, rcvhwm=2000)
        self._listener = shortcut.Listener() if setup.shortcut and shortcut.AVAILABLE else None
        self._answerer = Answerer(inbox, Handlers(self))
        self._streams: dict[bytes, _Stream] = {}
        self._files = RunFiles(setup, self._note_found, self._beat)
        # Of each role, and of the raw samples: the newest record, still packed.
        self._newest: dict[str, bytes | memoryview] = {}
        # What keeps records from the disk just now, and a failure of the folder that no second place has taken up yet.
        self._write_error = self._failure = ""
        self._finishing = False
        self._sync_at = self._move_at = 0.0
        self._bytes_per_second = 0.0
        self._journal_bytes, self._measured_at = 0, time.monotonic()
        parent.tell(
            Ports(inbox_port, records=records_port, shortcut=self._listener.shortcut if self._listener else None)
        )
        try:
            self._files.take_up()
        except OSError as error:
            self._close_sockets()
            folder = self._files.folder.path
            raise CraniuxError(f"Cannot record into {folder}: {error.strerror}. Give another --out.") from error

    def _beat(self) -> None:
        self._parent.beat(_HANG_SECONDS)

    def _note_found(self, stamp: Stamp, packed: bytes) -> None:
        stream = self._streams.setdefault(stamp.stream, _Stream())
        stream.wanted = stream.synced = max(stream.wanted, stamp.number + 1)
        self._note(stamp, packed)

    def serve(self) -> None:
        gone_at = None
        while gone_at is None or not self._may_leave(time.monotonic() - gone_at):
            more = self._take_records()
            self._answerer.serve_next(0 if more else _BATCH_MS)
            if time.monotonic() >= self._sync_at:
                self._sync()
            if gone_at is None and self._parent.gone.is_set():
                gone_at, self._finishing = time.monotonic(), True
        self._close_sockets()

    def _close_sockets(self) -> None:
        self._network.close()
        if self._listener:
            self._listener.close()

    def _may_leave(self, waited: float) -> bool:
        runs = self._files.open
        if waited < _SECONDS_FOR_LAST_RECORDS:
            return not runs and waited > 0.1
        # Without its launcher a session is over. Without an agent it may go on, and then needs the journal.
        if self._parent.has_let_go and not self._setup.remote:
            self.on_close_runs(to_recorder.CloseRuns(max(runs, default=0)))
        return not any(run.closing.is_set() for run in runs.values())

    def _take_records(self) -> bool:
        """Journal what has come, for a short while at most. True if there is more."""
        until = time.monotonic() + 0.05
        while time.monotonic() < until:
            if not any([self._take_from_shortcut(), self._take_from_network()]):
                return False
        return True

    def _take_from_network(self) -> bool:
        try:
            peer, *parts = self._records.recv_multipart(zmq.DONTWAIT)
        except zmq.Again:
            return False
        if len(parts) == 1 and len(parts[0]) >= DELIVERY.size:
            self._take_message(peer, memoryview(parts[0]))
        return True

    def _take_from_shortcut(self) -> bool:
        if not (listener := self._listener):
            return False
        for descriptor, _ in (ready := listener.poller.poll(0)):
            message = listener.receive(descriptor)
            if len(message) > DELIVERY.size and not (len(message) - DELIVERY.size) % SHARED_ENTRY.size:
                caller = listener.callers[descriptor]
                memory, (oldest, attempt) = memoryview(caller.memory).toreadonly(), DELIVERY.unpack_from(message)
                # Each stamp is the message's own: the place of a record that came twice may hold another by now.
                for stamp, start, length in SHARED_ENTRY.iter_unpack(message[DELIVERY.size :]):
                    self._take(caller, oldest, attempt, Stamp(*STAMP.unpack(stamp)), memory[start : start + length])
        return bool(ready)

    def _take_message(self, peer: bytes, message: memoryview) -> None:
        oldest, attempt = DELIVERY.unpack_from(message)
        start = DELIVERY.size + ENTRY_LENGTH.size
        while start < len(message):
            (length,) = ENTRY_LENGTH.unpack_from(message, start - ENTRY_LENGTH.size)
            if not STAMP.size <= length <= len(message) - start:
                return
            self._take(
                peer, oldest, attempt, Stamp(*STAMP.unpack_from(message, start)), message[start : start + length]
            )
            start += length + ENTRY_LENGTH.size

    def _take(self, peer: bytes | shortcut.Caller, oldest: int, attempt: int, stamp: Stamp, entry: memoryview) -> None:
        if stamp.role >= 3:
            return
        stream = self._streams.get(stamp.stream) or self._streams.setdefault(stamp.stream, _Stream())
        # What the sender no longer holds was acknowledged, perhaps by an earlier life of this process.
        stream.wanted = max(stream.wanted, oldest)
        stream.peer, stream.attempt, stream.lacking = peer, attempt, stamp.number > stream.wanted
        if stamp.number != stream.wanted or stamp.kind == RECORD_KINDS["probe"]:
            return
        if self._failure:
            stream.lacking = True
            return
        try:
            if self._files.takes_records(stamp.run):
                self._journal(stamp, entry)
            stream.wanted += 1
            self._write_error = ""
        except OSError as error:
            stream.lacking = True
            self._fail("write to", error)

    def _journal(self, stamp: Stamp, entry: memoryview) -> None:
        run = self._files.open.get(stamp.run) or self._files.begin(stamp.run, self._header)
        run.journal.append(entry)
        run.note(stamp, entry[STAMP.size :])
        self._note(stamp, entry[STAMP.size :])
        self._journal_bytes += len(entry)
        if stamp.kind == RECORD_KINDS["end"] and run.has_ended(nobody_returns=True):
            self._sync_at = 0.0

    def _note(self, stamp: Stamp, packed: bytes | memoryview) -> None:
        if stamp.kind == RECORD_KINDS["raw"]:
            self._newest["raw"] = packed
        elif stamp.kind == RECORD_KINDS["block"]:
            self._newest[ROLE_NAMES[stamp.role]] = packed
        elif stamp.kind == RECORD_KINDS["begin"]:
            for number, run in self._files.open.items():
                if number < stamp.run:
                    run.moved_on.add(ROLE_NAMES[stamp.role])

    def _fail(self, doing: str, error: OSError) -> None:
        """Room can be made on a full disk, so that is waited for. Any other failure gives the folder up."""
        folder = self._files.folder
        self._write_error = f"Cannot {doing} {folder.path}: {error.strerror}. The engines hold their records."
        if error.errno not in _NO_ROOM or self._finishing or doing == "sync":
            self._failure = folder.problem() or f"the journal cannot {doing} it ({error.strerror})"

    def _sync(self) -> None:
        now, files = time.monotonic(), self._files
        self._sync_at = now + _SYNC_SECONDS
        self._beat()
        self._sync_journals()
        if problem := self._failure or files.problem():
            self._leave_folder(problem)
        if not self._failure:
            self._acknowledge()
        for run in files.open.values():
            if run.closing.is_set():
                self._sync_at = now + 0.03
            elif not self._failure and run.has_ended(nobody_returns=self._parent.gone.is_set()):
                run.close()
                self._sync_at = now + 0.03
        files.put_away(also_failed=bool(self._failure) or not files.problem())
        if now - self._measured_at >= 1:
            self._bytes_per_second = self._journal_bytes / (now - self._measured_at)
            self._journal_bytes, self._measured_at = 0, now

    def _sync_journals(self) -> None:
        recording = [run for run in self._files.open.values() if not run.closing.is_set()]
        try:
            for run in recording:
                run.sync()
        except OSError as error:
            self._fail("sync", error)
            # What was not synced may be gone, whatever a later sync says. The engines still hold it, and send it again.
            for stream in self._streams.values():
                stream.wanted, stream.lacking = stream.synced, True
            for run in recording:
                with suppress(OSError):
                    run.journal.cut(run.journal.synced_size)

    def _leave_folder(self, problem: str) -> None:
        self._failure = problem
        if time.monotonic() < self._move_at:
            return
        if self._files.move(problem, self._positions()["acquisition"]):
            self._failure, self._write_error, self._move_at = "", "", 0.0
        else:
            self._move_at = time.monotonic() + _MOVE_AGAIN_SECONDS
            places = " or ".join(str(place.parent) for place in self._files.folder.places[1:])
            self._write_error = (
                f"{self._files.folder.path} has failed: {problem}. No second place takes the run, and the engines "
                f"hold their records. Make room in {places}."
            )

    def _acknowledge(self) -> None:
        # The senders will write over what they shared.
        self._newest = {name: bytes(packed) for name, packed in self._newest.items()}
        for stream in self._streams.values():
            stream.synced = stream.wanted
            if stream.peer:
                answer = ACKNOWLEDGEMENT.pack(stream.synced, stream.wanted, stream.attempt, stream.lacking)
                if isinstance(stream.peer, bytes):
                    self._records.send_multipart([stream.peer, answer])
                else:
                    with suppress(OSError):
                        stream.peer.connection.send(answer)
                stream.peer = b""

    def _positions(self) -> dict[str, Position]:
        """Of a block that a later role has recorded, only the first sample is known."""
        end = self._files.end
        positions = dict.fromkeys(ENGINE_ROLES, end)
        for role in ENGINE_ROLES[1:]:
            if packed := self._newest.get(role):
                block = wire.unpack_as(BlockRecord, packed)
                positions[role] = max(end, Position(block.block + 1, block.sample))
        if packed := self._newest.get("raw"):
            raw = wire.unpack_as(RawRecord, packed)
            positions["acquisition"] = max(end, Position(raw.block + 1, raw.sample + len(raw.raw), raw.arrived_ns))
        return positions

    # Requests

    def on_ping(self, request: Ping) -> None:
        pass

    def on_check_space(self, request: to_recorder.CheckSpace) -> list[str]:
        self._sync()
        if problem := self._write_error or self._lack_of_space():
            raise CraniuxError(problem)
        ours = {run.journal.path for run in self._files.open.values()}
        return [str(path) for path in journals_in(self._files.folder.path) if path not in ours]

    def _lack_of_space(self) -> str:
        # The journal and the run file grow together, and a suspend takes a few seconds.
        needed = self._reserve + 10 * self._bytes_per_second
        folder = self._files.folder
        if (free := folder.free_bytes()) >= needed or folder.problem():
            return ""
        return (
            f"Only {free / 1e6:.0f} MB are free for {folder.path}, and recording needs {needed / 1e6:.0f} MB. "
            "Make room on that disk."
        )

    def on_annotate(self, request: to_recorder.Annotate) -> None:
        self._header.update(asdict(request))

    def on_find_positions(self, request: to_recorder.FindPositions) -> to_recorder.Positions:
        while self._take_records():
            pass
        newest = max([0, *self._files.open, *self._files.closed])
        return to_recorder.Positions(newest, not self._files.takes_records(newest), self._positions())

    def on_finish(self, request: to_recorder.Finish) -> None:
        self._finishing = True

    def on_close_runs(self, request: to_recorder.CloseRuns) -> bool:
        self._take_records()
        self._sync_journals()
        for number, run in self._files.open.items():
            if number <= request.last:
                run.close()
        return True

    def on_status(self, request: to_recorder.Status) -> RecorderStatus:
        folder, runs = self._files.folder, self._files.open
        free, alarms = folder.free_bytes(), [*filter(None, (self._write_error, folder.alarm()))]
        if self._bytes_per_second and not folder.problem():
            minutes = (free - self._reserve) / (2 * self._bytes_per_second) / 60
            if minutes < 10:
                alarms.append(f"The disk of {folder.path} will be full in about {max(0, minutes):.0f} minutes.")
        newest = runs[max(runs)] if runs else None
        about_to_move = self._failure and not self._move_at
        return RecorderStatus(
            open_runs={number: run.closing.is_set() for number, run in runs.items()},
            closed_runs=self._files.closed,
            alarms=alarms,
            full="" if about_to_move else self._write_error or self._lack_of_space(),
            disk={
                "path": str(newest.path) if newest else "",
                "blocks": newest.synced_blocks if newest else 0,
                "bytes": newest.journal.synced_size if newest else 0,
                "free_bytes": free,
            },
            unbegun=sorted(newest.attendance.unbegun) if newest else [],
            folder=str(folder.path),
        )
