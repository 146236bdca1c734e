"""Any board that BrainFlow knows."""

import time
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from craniux import Array, CraniuxError, LiveSource, Param, Signal
from craniux.errors import require, unknown
from craniux.readers.recording import label_of

_POLL_SECONDS = 0.004
# BrainFlow raises nothing when a board is unplugged or out of range.
_GIVE_UP_SECONDS = 5.0
# The boards whose package number is known to rise by one a sample, up to 255.
_COUNTING_BOARDS = ("synthetic", "cyton")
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

    def open(self) -> None:
        settings = self._api.BrainFlowInputParams()
        vars(settings).update({name: getattr(self, name) for name in _CONNECTION})
        if self.master_board:
            settings.master_board = self._board("master_board").value
        self._shim = self._api.BoardShim(self._board("board").value, settings)
        try:
            self._shim.prepare_session()
            for command in self.commands:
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
