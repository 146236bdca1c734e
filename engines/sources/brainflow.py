"""Any board that BrainFlow knows."""

import time
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from craniux import Amplifier, Array, CraniuxError, LiveSource, Param, Signal, action
from craniux.errors import require, unknown
from craniux.readers.recording import label_of

_POLL_SECONDS = 0.004
# BrainFlow raises nothing when a board is unplugged or out of range.
_GIVE_UP_SECONDS = 5.0
# The boards whose package number is known to rise by one a sample, up to 255.
_COUNTING_BOARDS = ("synthetic", "cyton")
# By the USB vendor and product of the dongle's chip.
_DONGLES = {(0x0403, 0x6015): ("cyton", "cyton-daisy"), (0x2458, 0x0001): ("ganglion",)}
# By the start of a board's name: the commands that begin and end a measurement, and the kΩ in one of its units.
# The Ganglion's current also crosses the ground electrode, so half is taken, as OpenBCI's own program does.
_IMPEDANCE = {
    "ganglion": ("z", "Z", 0.5),
    "brainbit": ("CommandStartResist", "CommandStopResist", 1e-3),
    "ant-neuro": ("impedance_mode:1", "impedance_mode:0", 1e-3),
}
_IMPEDANCE_SECONDS = 4.0
_ADDRESSES = ("serial_port", "mac_address", "ip_address", "ip_port", "ip_protocol", "serial_number")
_CONNECTION = (*_ADDRESSES, "other_info", "timeout", "file")


class BrainFlowSource(LiveSource):
    """A board's EEG, EMG, ECG and EOG channels, and its markers. BrainFlow's manual says which settings it needs."""

    board = Param("synthetic", "BrainFlow's name or number for it, such as cyton, ganglion or muse-s.")
    serial_port = Param("", "The port of the board or its dongle.")
    mac_address = Param("", "The board's Bluetooth address.")
    ip_address = Param("", "The board's network address.")
    ip_port = Param(0, "Its network port.", minimum=0, maximum=65535)
    ip_protocol = Param(0, "1 for UDP, 2 for TCP.", minimum=0, maximum=2)
    serial_number = Param("", "The board's serial number.")
    other_info = Param("", "What else this board takes.")
    timeout = Param(0, "How long BrainFlow searches; 0 for its default.", unit="s", minimum=0, maximum=60)
    file = Param("", "The file of the playback-file board.", path=True)
    master_board = Param("", "For the playback-file and streaming boards: the board that made the data.")
    commands: Param[list[str]] = Param([], "Sent to the board on connecting, as for its gains.", kind=list[str])
    rate: Param[float | None] = Param(
        None, "The rate, if a command changes it.", unit="Hz", minimum=1, kind=float | None
    )
    block_seconds = Param(0.04, "Length of a block.", unit="s", minimum=1e-4, maximum=60)

    @classmethod
    def find_amplifiers(cls) -> list[Amplifier]:
        """BrainFlow cannot search. A dongle is known by its USB chip, which other hardware may have too."""
        boards = [_short_name(each) for each in require("brainflow.board_shim", "brainflow").BoardIds]
        ports = []
        with suppress(CraniuxError):
            ports = sorted(require("serial.tools.list_ports", "serial").comports())
        dongles = [
            Amplifier(
                f"BrainFlow {board}, if {port.device} is its dongle", {"board": board, "serial_port": port.device}
            )
            for port in ports
            for board in _DONGLES.get((port.vid, port.pid), ())
        ]
        others = [
            Amplifier(f"BrainFlow {name}", {"board": name}, present=False) for name in sorted(boards) if name != "no"
        ]
        return dongles + others

    def preflight(self) -> Signal:
        self._api: Any = require("brainflow.board_shim", "brainflow")
        self._api.BoardShim.disable_board_logger()
        origin = self._board("master_board" if self.master_board else "board")
        self._layout = layout = self._api.BoardShim.get_board_descr(origin)
        self._rows = sorted(
            {row for kind in ("eeg", "emg", "ecg", "eog") for row in layout.get(f"{kind}_channels", ())}
        )
        if not self._rows:
            raise CraniuxError("It has no voltage channels. If it replays another board, set master_board.", "board")
        self._counts = _short_name(origin) in _COUNTING_BOARDS
        names = dict(zip(layout.get("eeg_channels", ()), layout.get("eeg_names", "").split(","), strict=False))
        self._impedance = next(
            (each for name, each in _IMPEDANCE.items() if _short_name(origin).startswith(name)), None
        )
        self._measure_until, self._measurement_wanted = 0.0, False
        self._kilohms = np.full(len(self._rows), np.nan)
        if _short_name(origin).startswith("cyton") and not self.rename_channels:
            self.warn(
                "A Cyton cannot know where its electrodes sit. The names Fp1, Fp2, C3 and so on are those of "
                "OpenBCI's headset. If yours sit elsewhere, name them in acquisition.rename_channels."
            )
        self.open()
        self.close()
        channels = tuple(names.get(row) or f"ch{number}" for number, row in enumerate(self._rows, 1))
        return Signal(channels, self.rate or layout["sampling_rate"], self.block_seconds)

    def _board(self, key: str) -> Any:
        boards = {_short_name(each): each for each in self._api.BoardIds if each.name != "NO_BOARD"}
        wanted = getattr(self, key).strip().casefold().removesuffix("_board").replace("_", "-")
        for name, board in boards.items():
            if wanted in (name, str(board.value)):
                return board
        raise unknown("board", wanted, boards, key)

    @action
    def measure_impedance(self) -> None:
        """For a few seconds the board measures each electrode's impedance, and sends no signal."""
        if not self._impedance or not self._layout.get("resistance_channels"):
            raise CraniuxError(
                "BrainFlow gives no impedance for this board. Go by the verdicts, the RMS and the mains."
            )
        if self.is_recorded():
            raise CraniuxError("It would interrupt the recording. Suspend first.")
        self._measurement_wanted = True

    def _follow_measurement(self) -> None:
        """The board is opened anew for each mode, so that none is left half in the other."""
        assert self._impedance
        start, stop, kilohms_each = self._impedance
        if self._measurement_wanted:
            self._measurement_wanted, self._kilohms = False, np.full(len(self._rows), np.nan)
            self.close()
            self._connect([start])
            self._measure_until = time.monotonic() + _IMPEDANCE_SECONDS
        self.explain_silence("It is measuring impedances.")
        table = self._shim.get_board_data()[self._layout["resistance_channels"][: len(self._rows)]]
        for channel, values in enumerate(table):
            if (values > 0).any():
                self._kilohms[channel] = values[values > 0][-1] * kilohms_each
        time.sleep(_POLL_SECONDS)
        if time.monotonic() > self._measure_until or self.is_recorded():
            self._measure_until = 0.0
            self.report_impedances(self._kilohms)
            self.close()
            self._connect([stop])

    def open(self) -> None:
        self._connect([])

    def _connect(self, extra: list[str]) -> None:
        settings = self._api.BrainFlowInputParams()
        vars(settings).update({name: getattr(self, name) for name in _CONNECTION})
        if self.master_board:
            settings.master_board = self._board("master_board").value
        self._shim = self._api.BoardShim(self._board("board").value, settings)
        try:
            self._shim.prepare_session()
            # A file board takes the data of a board, but not its commands.
            for command in [*self.commands, *(() if self.master_board else extra)]:
                self._shim.config_board(command)
            self._shim.start_stream()
        except self._api.BrainFlowError as error:
            self.close()
            raise CraniuxError(
                f"The board '{self.board}' does not start ({error}). Check that it is on, its settings and commands."
            ) from error
        self._last_package: float | None = None
        self._heard_at = time.monotonic()

    def receive(self) -> None:
        if self._measurement_wanted or self._measure_until:
            self._follow_measurement()
            return
        table = self._shim.get_board_data()
        if not table.shape[1]:
            if time.monotonic() - self._heard_at > _GIVE_UP_SECONDS:
                raise CraniuxError(f"The board '{self.board}' has gone silent. Check its battery and its link.")
            time.sleep(_POLL_SECONDS)
            return
        self._heard_at = time.monotonic()
        if "marker_channel" in self._layout:
            codes = table[self._layout["marker_channel"]]
            for offset in np.flatnonzero(codes).tolist():
                self.push_marker(label_of(codes[offset]), offset)
        lost = self._lost_before(table)
        for start, stop in pairwise(sorted({0, *np.flatnonzero(lost).tolist(), len(lost)})):
            self.push(table[self._rows, start:stop].T, int(lost[start]))

    def _lost_before(self, table: Array) -> Array:
        if not self._counts:
            return np.zeros(table.shape[1])
        packages = table[self._layout["package_num_channel"]]
        steps = np.diff(packages, prepend=packages[0] - 1 if self._last_package is None else self._last_package)
        self._last_package = packages[-1]
        return np.asarray(np.maximum(0, steps % 256 - 1))

    def close(self) -> None:
        with suppress(self._api.BrainFlowError):
            self._shim.release_session()


def _short_name(board: Any) -> str:
    return str(board.name).casefold().removesuffix("_board").replace("_", "-")
