"""Builds a run's HDF5 file from its journal. The recorder does it as the run goes; `recover`, after a crash."""

import logging
import os
from bisect import bisect_left
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from craniux import wire
from craniux.errors import CraniuxError
from craniux.messages import records
from craniux.messages.parts import PartDescription
from craniux.numerics import montage
from craniux.places import remove, rename, sync_file
from craniux.recording.accounts import ENGINE_ROLES, Attendance, BlockRanges, shortfall_by_clock
from craniux.recording.columns import BYTES, TEXT, Column, Series, joined, storable, to_json
from craniux.recording.events import EXPERIMENTER
from craniux.recording.journal import JournalReader
from craniux.recording.records import RECORD_KINDS, ROLE_NAMES, Stamp
from craniux.system import system
from craniux.wire import Array

FORMAT_VERSION = 1

_EVENT_COLUMNS = {"block": np.int64, "sample": np.int64, "duration": np.int64} | dict.fromkeys(
    ("kind", "source", "text", "data"), TEXT
)
_DESCRIBING = ("help", "unit", "axes", "rate", "channel_names", "channel_units")
_RAW_FLUSH_BYTES = 1 << 20
_FILL_ROWS = 4096
_RELEASED_BYTES = 16 << 20

log = logging.getLogger("craniux")


def partial_path(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


class RunWriter:
    """Writes under a temporary name. The file gets its own only once it has been read back and found whole."""

    def __init__(self, journal: Path, path: Path) -> None:
        self.path = path
        self._journal, self._reader, self._released = journal, JournalReader(journal), 0
        remove(partial_path(path))
        self._file = h5py.File(partial_path(path), "w", libver=("v110", "v110"), rdcc_nbytes=0, locking=False)
        self._limit_metadata_cache()
        self._columns: dict[str, Column] = {}
        self._series: dict[str, Series] = {}
        self._attributes: dict[str, Any] = {"format_version": FORMAT_VERSION}
        self._configuration: dict[str, Any] = {}
        self._results: dict[str, Any] = {}
        self._libraries: dict[str, str] = {}
        self._declared: dict[str, dict[str, Any]] = {}
        self._last_controls: dict[str, bytes] = {}
        self._last_numbers: dict[bytes, int] = {}
        self._blocks = {name: BlockRanges() for name in (*ENGINE_ROLES, "raw")}
        self._attendance = Attendance()
        # The arrival of the first and of the last block, each with the samples that are accounted for by then.
        self._arrivals: list[tuple[int, int]] = []
        self._gap_samples = 0
        self._by_clock = False
        # Why the run is not complete, once it is finished.
        self.flaws: list[str] = []
        self._raw: list[Array] = []
        self._raw_bytes = self._rows = 0
        self._first_sample: int | None = None
        self._next_sample = 0
        self._open_timing: tuple[int, int] | None = None
        self._events: list[list[Any]] = []
        # The block, sample and text of each note. A later record of the same note changes only its text.
        self._remarks: dict[tuple[str, str], list[Any]] = {}
        self._source: dict[str, Any] = {}
        self._montage: dict[str, Any] = {}
        self.records = self.blocks = self.lost_samples = self.refused = 0
        for role in ENGINE_ROLES:
            for name in ("sampled", "controls"):
                self._file.create_group(f"{role}/{name}")
            for name in ("state", "inputs"):
                self._table(f"{role}/{name}", block=np.int64, value=BYTES)
            self._table(f"{role}/blocks", block=np.int64, began_ns=np.int64, busy_ns=np.int64)
        self._table("events", **_EVENT_COLUMNS)
        self._table("timing", **dict.fromkeys(("block", "arrived_ns", "done_ns", "sample", "samples"), np.int64))
        self._table("display", block=np.int64, shown_ns=np.int64)

    def _limit_metadata_cache(self) -> None:
        """By default it grows with the length of the run."""
        config = self._file.id.get_mdc_config()
        config.set_initial_size = True
        config.initial_size = config.min_size = config.max_size = 512 * 1024
        self._file.id.set_mdc_config(config)

    def _table(self, path: str, **dtypes: Any) -> None:
        group = self._file.create_group(path)
        self._columns.update({f"{path}/{name}": Column(group, name, dtype) for name, dtype in dtypes.items()})

    def _row(self, path: str, **values: Any) -> None:
        for name, value in values.items():
            self._columns[f"{path}/{name}"].add(value)

    @property
    def damaged_bytes(self) -> int:
        return self._reader.damaged_bytes

    def catch_up(self, end: int | None = None) -> None:
        """Take in the journal up to byte `end`."""
        self._take_entries(self._reader.entries(end))
        if self._reader.position > self._released + _RELEASED_BYTES:
            self._released = self._reader.position
            system.release_pages(self._journal, self._released)
            system.release_pages(partial_path(self.path))

    def go_on_with(self, rescued: Path, run: int) -> bool:
        """Take in what an engine still held of this run when the session ended. False if the file is anything else."""
        reader = JournalReader(rescued)
        stamps = [stamp for stamp, _ in reader.entries() if stamp.role < len(ENGINE_ROLES)]
        if reader.damaged_bytes or not all(
            each.run == run and self._attendance.is_continued_by(each) for each in stamps
        ):
            return False
        self._take_entries(JournalReader(rescued).entries())
        return True

    def _take_entries(self, entries: Iterable[tuple[Stamp, bytes]]) -> None:
        for stamp, packed in entries:
            if stamp.role < len(ENGINE_ROLES):
                if stamp.number <= self._last_numbers.get(stamp.stream, -1):
                    continue
                self._last_numbers[stamp.stream] = stamp.number
                self._attendance.note(stamp)
            try:
                if stamp.kind == RECORD_KINDS["header"]:
                    self._take_header(wire.unpack(packed))
                else:
                    self._take(ROLE_NAMES[stamp.role], records.RECORDS.decode(packed))
                self.records += 1
            except (wire.MalformedMessageError, KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
                self.refused += 1
                self._event(stamp.block, None, "fault", "recorder", f"A record could not be written: {error!r}")

    def _take(self, role: str, record: records.Record) -> None:
        match record:
            case records.BeginRecord():
                self._take_begin(role, record)
            case records.RawRecord():
                self._take_raw(role, record)
            case records.BlockRecord():
                self._take_block(role, record)
            case records.EventsRecord():
                self._take_changes(role, record)
            case records.FramesRecord():
                for block, shown_ns in record.frames:
                    self._row("display", block=block, shown_ns=shown_ns)
            case records.EndRecord():
                if role == "acquisition":
                    self._by_clock = record.by_clock
                    self._fill_in_until(record.block, record.sample)
                self._results[role] = record.results
                if record.settings:
                    self._keep_bytes(f"{role}/settings", record.settings)
                self._take_changes(role, record)

    def _take_header(self, record: dict[str, Any]) -> None:
        self._configuration.update(record.pop("configuration", {}))
        for part in record.pop("description", ()):
            self._declare(record["rescued"], part)
        if "session_id" not in self._attributes or "rescued" not in record:
            self._attributes.update({name: record[name] for name in record.keys() - {"kind", "journal_version"}})

    def _take_begin(self, role: str, record: records.BeginRecord) -> None:
        if role not in self._configuration:
            self._configuration[role] = record.configuration
            self._file[role].attrs["description"] = to_json(record.description)
        for part in record.description:
            self._declare(role, part)
        if role == "acquisition" and self._first_sample is None:
            self._first_sample = self._next_sample = record.sample
        self._libraries |= record.libraries
        for digest, content in record.sources.items():
            self._keep_bytes(f"sources/{digest}", content)
        if record.snapshot:
            self._row(f"{role}/state", block=record.block, value=np.frombuffer(record.snapshot, np.uint8))
            self._columns[f"{role}/state/value"].flush()
        self._take_changes(role, record)

    def _keep_bytes(self, path: str, content: bytes) -> None:
        if path in self._columns:
            del self._file[path]
        group, _, name = path.partition("/")
        self._columns[path] = Column(self._file.require_group(group), name, np.uint8)
        self._columns[path].write(np.frombuffer(content, np.uint8))

    def _declare(self, role: str, part: PartDescription) -> None:
        prefix = f"{part['id']}." if part["id"] else ""
        for group, section in (("sampled", part["outputs"]), ("controls", part["parameters"] | part["models"])):
            for name, declared in section.items():
                kept = {key: value for key, value in declared.items() if key in _DESCRIBING}
                self._declared[f"{role}/{group}/{prefix}{name}"] = kept
        signal = part["output"] or {}
        if part["kind"] == "stage":
            self._declared[f"{role}/sampled/{part['id']}"] = {
                "help": part["help"].partition("\n")[0],
                "axes": ["channel", "frequency"] if signal["frequencies"] else ["channel"],
                "channel_names": signal["channels"],
                **{key: signal[key] for key in ("unit", "rate", "frequencies")},
            }
        elif part["kind"] == "processing":
            self._declared["processing/sampled/control"].update(unit=signal["unit"], channel_names=signal["channels"])
        elif part["kind"] == "acquisition":
            self._source = signal
            places = montage.places(signal["channels"], part["values"].get("channel_positions", {}))
            self._montage = {
                "source_channel_names": part.get("source_channels"),
                "channel_positions": places if np.isfinite(places).any() else None,
            }
        elif part["kind"] == "application":
            self._declared["application/sampled/invalid"] = {
                "help": "Why the block was invalid; empty if it was valid."
            }

    def _take_raw(self, role: str, record: records.RawRecord) -> None:
        block, raw = record.block, record.raw
        if block <= self._blocks["raw"].last:
            return
        if self._first_sample is None:
            self._first_sample = self._next_sample = record.sample
        self._fill_in_until(block, record.sample, raw)
        self._close_timing(-1)
        self._row("timing", block=block, arrived_ns=record.arrived_ns, sample=self._rows, samples=len(raw))
        self._open_timing = (block, record.sample)
        self._add_raw(raw)
        self._blocks["raw"].add(block)
        self._next_sample, self._gap_samples = record.sample + len(raw), self._gap_samples + record.lost
        self._arrivals[1:] = [(record.arrived_ns, self._rows + self._gap_samples)]
        self.blocks += 1
        if lost := record.lost:
            self.lost_samples += lost
            place = f"among the {record.within} " if record.within else ""
            text = f"{'About ' * record.estimated}{lost} samples were lost {place}before this one."
            known = {name: value for name in ("estimated", "within") if (value := getattr(record, name))}
            self._event(block, record.sample, "gap", role, text, lost, to_json(known) if known else "")
        for sample, label, kind, duration, data in record.markers:
            self._event(block, sample, kind, role, label, duration, to_json(data) if data else "")

    def _fill_in_until(self, block: int, sample: int, like: Array | None = None) -> None:
        """For records that were damaged or died with their process. Stand-ins keep every later sample in its row."""
        if self._first_sample is None or (missing := sample - self._next_sample) <= 0:
            return
        text, last = f"{missing} samples are not in the journal.", self._blocks["raw"].last
        size = round(self._source.get("block_seconds", 0) * self._source.get("rate", 0))
        data = to_json({"blocks": block - last - 1 if last >= 0 else -(-missing // size)}) if last >= 0 or size else ""
        self._event(block, self._next_sample, "missing", "acquisition", text, missing, data)
        self.lost_samples, self._next_sample = self.lost_samples + missing, sample
        if like is None:
            self._flush_raw()
            like = self._columns["raw"].dataset[:0]
        for done in range(0, missing, _FILL_ROWS):
            shape = (min(_FILL_ROWS, missing - done), like.shape[1])
            self._add_raw(np.full(shape, np.nan if like.dtype.kind == "f" else 0, like.dtype))

    def _add_raw(self, rows: Array) -> None:
        self._raw.append(rows)
        self._rows += len(rows)
        self._raw_bytes += rows.nbytes
        if self._raw_bytes >= _RAW_FLUSH_BYTES:
            self._flush_raw()

    def _flush_raw(self) -> None:
        rows = joined(self._raw) if self._raw else np.empty((0, len(self._source.get("channels", "?"))))
        if "raw" not in self._columns:
            self._columns["raw"] = Column(
                self._file["acquisition"], "raw", rows.dtype.newbyteorder("="), rows.shape[1:]
            )
        if len(rows):
            self._columns["raw"].write(rows)
        self._raw, self._raw_bytes = [], 0

    def _close_timing(self, done_ns: int) -> None:
        if self._open_timing:
            self._row("timing", done_ns=done_ns)
        self._open_timing = None

    def _take_block(self, role: str, record: records.BlockRecord) -> None:
        block = record.block
        if block <= self._blocks[role].last:
            return
        self._blocks[role].add(block)
        if role == "acquisition" and self._open_timing and self._open_timing[0] == block:
            self._close_timing(record.done_ns)
        self._row(f"{role}/blocks", block=block, began_ns=record.began_ns, busy_ns=record.busy_ns)
        for name, value in record.sampled.items():
            self._variable(f"{role}/sampled/{name}").add(block, value)
        for name, nanoseconds in record.stage_ns.items():
            self._variable(f"{role}/stage_ns/{name}").add(block, nanoseconds)
        if record.inputs:
            self._row(f"{role}/inputs", block=block, value=np.frombuffer(record.inputs, np.uint8))
        self._take_changes(role, record)

    def _take_changes(self, role: str, record: records.ChangesRecord) -> None:
        for name, value in record.controls.items():
            path, packed = f"{role}/controls/{name}", wire.pack(value)
            if self._last_controls.get(path) == packed:
                continue
            self._last_controls[path] = packed
            if isinstance(value, dict) and "unit" not in self._declared.get(path, {}):
                # A model: its own row lists its parts, and each part is a variable that MATLAB can read.
                for part, item in value.items():
                    self._variable(f"{path}.{storable(str(part)).replace('/', '_')}").add(record.block, item)
                value = {"parts": [str(part) for part in value]}
            self._variable(path).add(record.block, value)
        for kind, source, text, *data in record.events:
            if source == EXPERIMENTER and data:
                first = self._remarks.setdefault((kind, to_json(data[0])), [record.block, record.sample, ""])
                first[2] = text
            else:
                self._event(record.block, record.sample, kind, source, text, data=to_json(data[0]) if data else "")

    def _variable(self, path: str) -> Series:
        if path not in self._series:
            declared = self._declared.get(path, {})
            self._series[path] = Series(self._file.create_group(path), stream=bool(declared.get("rate")))
            _set_attributes(self._series[path].group, declared)
        return self._series[path]

    def _event(
        self, block: int, sample: int | None, kind: str, source: str, text: str, duration: int = 0, data: str = ""
    ) -> None:
        self._events.append([block, sample, duration, *(storable(str(each)) for each in (kind, source, text, data))])
        # Another role's events may come before acquisition has said at which sample the run begins.
        if self._first_sample is not None:
            self._write_events()

    def _write_events(self) -> None:
        for event in self._events:
            event[1] = self._rows if event[1] is None else event[1] - (self._first_sample or 0)
            self._row("events", **dict(zip(_EVENT_COLUMNS, event, strict=True)))
        self._events = []

    def finish(self, recovered: bool = False) -> None:
        """Close, verify and name the file. It raises, and leaves no run file, if anything is wrong."""
        if self.damaged_bytes:
            text = f"{self.damaged_bytes} bytes of the journal were damaged or cut short, and skipped."
            self._event(self._blocks["raw"].last, None, "fault", "recorder", text)
        self._close_timing(-1)
        for (kind, data), (block, sample, text) in self._remarks.items():
            last = (self._first_sample or 0) + max(0, self._rows - 1)
            self._event(block, min(sample, last), kind, EXPERIMENTER, text, data=data)
            if kind == "bad" and text:
                self._attributes["bad"] = text
        self._take_stock()
        self._write_events()
        self._flush_raw()
        columns = list(self._columns.values())
        for column in columns:
            column.flush()
        for series in self._series.values():
            series.flush()
            columns += series.columns.values()
        self._describe(recovered)
        self._file.close()
        partial = partial_path(self.path)
        sync_file(partial)
        with h5py.File(partial, "r", locking=False) as file:
            for column in columns:
                if not column.verify(file):
                    raise CraniuxError(f"{column.path} of {partial} does not read back as written. Check the disk.")
        if self.path.exists():
            raise CraniuxError(f"{self.path} exists already, and a run never overwrites another.")
        try:
            rename(partial, self.path)
        except PermissionError:
            # A file that another program goes on holding can still get a second name.
            os.link(partial, self.path)
            log.warning("%s is whole, but %s stays beside it. Remove that.", self.path.name, partial.name)
        system.sync_folder(self.path.parent)

    def _take_stock(self) -> None:
        """Say which blocks a role has no record of, and what else keeps the run from being complete."""
        blocks, rows = self._columns["timing/block"], self._columns["timing/sample"]
        blocks.flush()
        rows.flush()
        for role in ENGINE_ROLES:
            for absent in self._blocks[role].absent_from(self._blocks["raw"]):
                first, after = (bisect_left(blocks.dataset, edge) for edge in (absent.start, absent.stop))
                start, stop = (int(rows.dataset[at]) if at < rows.length else self._rows for at in (first, after))
                which = f"blocks {absent[0]} to {absent[-1]}" if len(absent) > 1 else f"block {absent[0]}"
                text, data = f"There is no record of {which} from {role}.", to_json({"blocks": len(absent)})
                self._event(absent[0], start + (self._first_sample or 0), "skipped", role, text, stop - start, data)
        self.flaws = self._attendance.flaws()
        if self.damaged_bytes or self.refused:
            self.flaws.append("Some of its records were damaged.")
        if self._by_clock and self._source and len(self._arrivals) > 1:
            nanoseconds, samples = (last - first for first, last in zip(*self._arrivals, strict=True))
            self.flaws += filter(None, [shortfall_by_clock(nanoseconds / 1e9, samples, self._source["rate"])])
        for flaw in self.flaws:
            self._event(max(0, self._blocks["raw"].last), None, "incomplete", "recorder", flaw)

    def _describe(self, recovered: bool) -> None:
        source = self._source
        if source:
            scale = source["scale"]
            _set_attributes(
                self._columns["raw"].dataset,
                {
                    "rate": source["rate"],
                    "unit": source["unit"],
                    "scale": scale[0] if len(set(scale)) == 1 else scale,
                    "channel_names": source["channels"],
                    "channel_units": source["channel_units"],
                    **self._montage,
                },
            )
        results = {name: value for role in ENGINE_ROLES for name, value in self._results.get(role, {}).items()}
        _set_attributes(
            self._file,
            {
                **self._attributes,
                "configuration": self._configuration,
                "versions": {**self._libraries, **self._attributes.get("versions", {})},
                "results": results,
                "first_sample": self._first_sample or 0,
                "lost_samples": self.lost_samples,
                "recovered": int(recovered),
                "complete": int(not self.flaws),
            },
        )

    def discard(self) -> None:
        with suppress(Exception):
            self._file.close()
        with suppress(OSError):
            partial_path(self.path).unlink()


def _set_attributes(target: Any, attributes: dict[str, Any]) -> None:
    """Dicts become JSON text. Empty lists are left out, since older HDF5 tools cannot read them."""
    for name, value in attributes.items():
        if isinstance(value, dict):
            target.attrs[name] = to_json(value)
        elif isinstance(value, str):
            target.attrs[name] = storable(value)
        elif isinstance(value, list) and value and isinstance(value[0], str):
            target.attrs[name] = np.array([storable(each) for each in value], dtype=TEXT)
        elif value is not None and not (isinstance(value, list) and not value):
            target.attrs[name] = value
