"""A run as an MNE `Raw`."""

import datetime
from pathlib import Path
from typing import Any

import mne
import numpy as np

from craniux.engine.block import Array
from craniux.errors import CraniuxError
from craniux.numerics.montage import HEAD_RADIUS_METRES
from craniux.recording.annotations import annotations, distinct_names, start_time
from craniux.recording.channels import bad_channels, electrode_faults, type_of
from craniux.recording.events import MarkedSignal
from craniux.recording.opening import open_file
from craniux.recording.resampling import outages, resampled_streams
from craniux.signals import VOLTS

_SEXES = {"M": 1, "F": 2}


class RunRaw(mne.io.BaseRaw):  # type: ignore[misc]
    """Voltages are in volts, as MNE wants. It opens the file for each read, so it outlives the `Run`."""

    def __init__(self, run: MarkedSignal, channel_type: str = "eeg", all_events: bool = False) -> None:
        if not len(run.raw):
            raise CraniuxError(f"{run.path} holds no samples, and MNE needs some.")
        types = [type_of(*each, channel_type) for each in zip(run.channels, run.channel_units, strict=True)]
        streams = resampled_streams(run)
        types += [type_of(*each, "misc") for stream in streams for each in zip(stream.names, stream.units, strict=True)]
        names = [*run.channels, *(name for stream in streams for name in stream.names)]
        info = mne.create_info(distinct_names(names), run.rate, types)
        if started := start_time(run):
            info.set_meas_date(started.astimezone(datetime.UTC))
        if subject := run.attributes.get("subject"):
            info["subject_info"] = {"his_id": subject, "sex": _SEXES.get(run.attributes.get("sex", ""), 0)}
        faults, own_names = electrode_faults(run), dict(zip(run.channels, info["ch_names"], strict=False))
        info["bads"] = [own_names[name] for name in bad_channels(run, faults)]
        factors = run.scale * [VOLTS.get(unit, 1.0) for unit in run.channel_units]
        super().__init__(
            info,
            last_samps=[len(run.raw) - 1],
            filenames=[run.path.absolute()],
            raw_extras=[{"factors": factors, "streams": streams}],
            verbose="warning",
        )
        self._place_channels(run.positions)
        if found := annotations(run, faults, all_events) + outages(streams, run):
            onsets, durations, texts, channels, _, steps, _ = map(list, zip(*found, strict=True))
            about = [(own_names[name],) if name else () for name in channels]
            columns = [{"step": step} if step else None for step in steps]
            marks = mne.Annotations(onsets, durations, texts, ch_names=about, extras=columns)
            self.set_annotations(marks, emit_warning=False)

    def _place_channels(self, positions: Array) -> None:
        channels = [*zip(self.ch_names, self.get_channel_types(), positions * HEAD_RADIUS_METRES, strict=False)]
        if placed := {name: at for name, kind, at in channels if kind == "eeg" and np.isfinite(at).all()}:
            montage = mne.channels.make_dig_montage(placed, coord_frame="head")
            self.set_montage(montage, on_missing="ignore", verbose="error")
        # A montage leaves out the other types, such as EOG.
        for described, (_, _, at) in zip(self.info["chs"], channels, strict=False):
            described["loc"][:3] = at

    def _read_segment_file(
        self, data: Array, picks: Any, file: int, start: int, stop: int, calibration: Array, mixing: Array | None
    ) -> None:
        """The method by which MNE reads every format lazily."""
        with open_file(Path(self.filenames[file])) as opened:
            rows = opened["acquisition/raw"][start:stop]
            further = [
                each.read(opened, start, stop) * [VOLTS.get(unit, 1.0) for unit in each.units]
                for each in self._raw_extras[file]["streams"]
            ]
        signal = np.multiply(rows, self._raw_extras[file]["factors"], dtype=np.float64)
        signal = (np.hstack([signal, *further]) if further else signal).T[picks]
        data[:] = signal * calibration if mixing is None else mixing @ signal
