"""Reads a run file lazily."""

import json
from functools import cached_property
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import h5py
import numpy as np

from craniux.engine.block import Array
from craniux.engine.registry import split_file_reference
from craniux.engine.roles import ROLES, TIMES
from craniux.errors import CraniuxError, unknown
from craniux.recording.columns import read_values
from craniux.recording.events import Event as Event
from craniux.recording.opening import damaged, open_file
from craniux.recording.trials import trial_table

if TYPE_CHECKING:
    import mne

_TRIAL = "trial"
_JSON_ATTRIBUTES = ("configuration", "results", "versions", "clock_offsets")


def plain_attributes(node: Any) -> dict[str, Any]:
    return {
        name: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for name, value in node.attrs.items()
    }


class Variable:
    """A recorded output, parameter or model. Index it for some rows; nothing is read until then."""

    def __init__(self, run: "Run", key: str, group: h5py.Group) -> None:
        self.key, self._run, self.group = key, run, group
        self.attributes = plain_attributes(group)
        self.unit: str = self.attributes.get("unit", "")
        self.layout: str = self.attributes.get("layout", "json")

    def __len__(self) -> int:
        return len(self.group["block"])

    def __getitem__(self, rows: slice) -> Any:
        return read_values(self.group, rows)

    @property
    def values(self) -> Any:
        """All rows: one array if they are numbers of one shape, else a list."""
        return self[:]

    @cached_property
    def blocks(self) -> Array:
        """For each row, the number of the block that it belongs to."""
        blocks: Array = self.group["block"][:]
        return blocks

    @property
    def own_times(self) -> "Variable | None":
        """For a source's stream: the variable that has each row's time, from the start of the session."""
        if not (self.attributes.get("rate") and self.key.startswith("acquisition.")):
            return None
        found = self._run.sampled.get(self.key.removesuffix(TIMES) + TIMES)
        return found if found is not None and len(found) == len(self) > 0 else None

    @property
    def times(self) -> Array:
        """Seconds from the run's first sample: to the end of each block, or for a parameter, to its start.

        A source's stream has the times at which its rows were taken. Where one block gave several rows of any other
        stream, the last is at the block's end and the others before it.
        """
        if own := self.own_times:
            seconds: Array = own.values - self._run.attributes["first_sample"] / self._run.rate
            return seconds
        blocks, rate = self.blocks, self.attributes.get("rate")
        times = self._run.times_of(blocks, end="/sampled/" in self.group.name)
        if rate:
            first, after = (np.searchsorted(blocks, blocks, side) for side in ("left", "right"))
            spacing = np.minimum(1 / rate, (times - self._run.times_of(blocks)) / (after - first))
            times -= (after - 1 - np.arange(len(blocks))) * spacing
        return times

    def at(self, block: int) -> Any:
        """The newest value at that block; None if there was none yet."""
        after = int(np.searchsorted(self.blocks, block, side="right"))
        return self[after - 1 : after][0] if after else None


class Run:
    """An open run. Variables are named as in `application.position` or `acquisition.ar-spectrum.order`.

    `run[key]` gives a `Variable`. `raw` is the samples as they came, and `rate`, `channels` and `unit` describe them.
    `source_channels` are the channels' names in the source, and `positions` their places on a head of radius 1.
    `attributes` holds the subject, the seed and the other attributes of the file.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.file = open_file(self.path)
        try:
            self._read_header()
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            self.file.close()
            raise damaged(self.path, error) from error

    def _read_header(self) -> None:
        self.attributes = plain_attributes(self.file)
        self.attributes.update({name: json.loads(self.attributes.get(name, "{}")) for name in _JSON_ATTRIBUTES})
        self.attributes.setdefault("investigators", [])
        self.raw = self.file["acquisition/raw"]
        described = plain_attributes(self.raw)
        self.rate: float = described.get("rate", float("nan"))
        self.unit: str = described.get("unit", "")
        self.scale = np.asarray(described.get("scale", 1.0))
        self.channels: list[str] = described.get("channel_names", [])
        self.channel_units: list[str] = described.get("channel_units") or [self.unit] * len(self.channels)
        self.source_channels: list[str] = described.get("source_channel_names") or self.channels
        self.positions = np.array(described.get("channel_positions", np.full((len(self.channels), 3), np.nan)))

    def __repr__(self) -> str:
        if not self.file:
            return f"<Run {self.path.name}, closed>"
        engines = " > ".join(
            Path(parts[0]["reference"]).name for role in ROLES if (parts := self.attributes["configuration"].get(role))
        )
        flags = ["incomplete"] * (not self.attributes["complete"]) + ["marked as bad"] * ("bad" in self.attributes)
        facts = [f"{len(self.raw) / self.rate:.1f} s of {len(self.channels)} channels at {self.rate:g} Hz", engines]
        return f"<Run {self.path.name}: {', '.join([*facts, f'{len(self.events(_TRIAL))} trials', *flags])}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, frames: TracebackType | None
    ) -> None:
        self.close()

    def close(self) -> None:
        """Release the file."""
        self.file.close()

    @property
    def results(self) -> dict[str, Any]:
        """The scores that the engines reported at the end of the run."""
        return dict(self.attributes["results"])

    @cached_property
    def timing(self) -> dict[str, Array]:
        """For each `block`: its first `sample`, its count of `samples`, `arrived_ns` and `done_ns` (-1 if never)."""
        return {name: dataset[:] for name, dataset in self.file["timing"].items()}

    @property
    def blocks(self) -> Array:
        """The number of each of the run's blocks, counted from the start of the session."""
        return self.timing["block"]

    @cached_property
    def _edges(self) -> Array:
        return np.append(self.timing["sample"], len(self.raw))

    def times_of(self, blocks: Array, end: bool = False) -> Array:
        """Seconds from the run's first sample to the start or the end of these blocks."""
        times: Array = self._edges[np.searchsorted(self.blocks, blocks, side="right" if end else "left")] / self.rate
        return times

    def signal(self, start: int = 0, stop: int | None = None) -> Array:
        """Rows of the raw data, scaled to `unit`."""
        scaled: Array = np.multiply(self.raw[start:stop], self.scale, dtype=np.float64)
        return scaled

    def _variables(self, section: str) -> dict[str, Variable]:
        groups = {f"{role}.{name}": group for role in ROLES for name, group in self.file[role][section].items()}
        return {key: Variable(self, key, group) for key, group in groups.items()}

    @cached_property
    def sampled(self) -> dict[str, Variable]:
        """The recorded outputs, by key."""
        return self._variables("sampled")

    @cached_property
    def controls(self) -> dict[str, Variable]:
        """The parameters and models, by key. Each has a row for its first value and for each change."""
        return self._variables("controls")

    def __getitem__(self, key: str) -> Variable:
        variables = {**self.controls, **self.sampled}
        if key not in variables:
            raise unknown("variable", key, variables)
        return variables[key]

    @property
    def streams(self) -> dict[str, Variable]:
        """The further sources and the main one's other sensors, by name. Each has its `values` and `times`."""
        declared = self.declared("outputs")
        return {
            key.removeprefix("acquisition."): each
            for key, each in self.sampled.items()
            if not key.endswith(TIMES) and each.own_times and declared.get(key, {}).get("send")
        }

    @property
    def sources(self) -> dict[str, str]:
        """The text of each engine file, and of the modules beside it, as they were run; by their paths then."""
        hashes: dict[str, str] = {}
        for part in (part for role in ROLES for part in self.attributes.get("configuration", {}).get(role, ())):
            if in_file := split_file_reference(part["reference"]):
                hashes |= {in_file[0]: part["hash"], **part.get("files", {})}
        return {path: text for path, digest in hashes.items() if (text := self.source_text(digest)) is not None}

    def source_text(self, digest: str) -> str | None:
        """That of the file with this SHA-256, if the run has it."""
        stored = self.file.get("sources", {}).get(digest)
        return None if stored is None else bytes(stored[:]).decode(errors="replace")

    def description(self, role: str) -> list[dict[str, Any]]:
        """The declarations and signals of a role's engine, stages and devices."""
        return list(json.loads(self.file[role].attrs.get("description", "[]")))

    def declared(self, section: str) -> dict[str, dict[str, Any]]:
        """The declarations of all `parameters`, `models` or `outputs`, by key."""
        return {
            ".".join(filter(None, (role, part["id"], name))): declaration
            for role in ROLES
            for part in self.description(role)
            for name, declaration in part[section].items()
        }

    def parameters_at(self, block: int) -> dict[str, Any]:
        """Every parameter and trained model as it stood at a block, by key. A model is a dict, or None.

        An estimator in it is as it was stored. `ROLE.load` takes it up.
        """
        if len(self.blocks) and not self.blocks[0] <= block <= self.blocks[-1]:
            raise CraniuxError(
                f"{self.path} has no block {block}. Give one from {self.blocks[0]} to {self.blocks[-1]}."
            )
        found = {}
        for key in filter(self.controls.__contains__, self.declared("parameters")):
            value = self.controls[key].at(block)
            found[key] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key in filter(self.controls.__contains__, self.declared("models")):
            model = self.controls[key].at(block)
            found[key] = model and {
                part: self.controls[f"{key}.{part.replace('/', '_')}"].at(block) for part in model["parts"]
            }
        return found

    def trials(self) -> dict[str, Any]:
        """Columns with a row for each trial.

        They are its `start_time`, `stop_time`, `last_block`, `condition`, the protocol's `step`, and the task's own.
        """
        return trial_table(self)

    def to_mne(self, channel_type: str = "eeg", *, all_events: bool = False) -> "mne.io.BaseRaw":
        """The raw data and the events as an MNE `Raw`, read only when asked for. Voltages get `channel_type`.

        A trial is the annotation `trial/CONDITION`. Commands, actions and the like come only with `all_events`.
        The `streams` follow as further channels, resampled to the main rate, with NaN where they have no rows.
        """
        from craniux.recording.as_mne import RunRaw

        return RunRaw(self, channel_type, all_events)

    def events(self, *kinds: str) -> list[Event]:
        """The events of these kinds, or all, in order of sample."""
        group = self.file["events"]
        numbers = [group[name][:].tolist() for name in ("block", "sample", "duration")]
        texts = [group[name].asstr()[:] for name in ("kind", "source", "text", "data")]
        events = [
            Event(block, sample, duration, kind, source, text, json.loads(data or "{}"))
            for block, sample, duration, kind, source, text, data in zip(*numbers, *texts, strict=True)
            if not kinds or kind in kinds
        ]
        return sorted(events, key=lambda event: event.sample)


def open_run(path: str | Path) -> Run:
    """Open a run file for reading. Use it in a `with` block, or close it."""
    return Run(path)
