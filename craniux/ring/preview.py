"""The signal while no run is open. It is judged and shown, and reaches no stage, decoder, device or disk."""

import logging
import threading
import time
from collections import deque
from contextlib import suppress
from copy import deepcopy

import numpy as np

from craniux.electrodes.judge import ElectrodeJudge
from craniux.engine.block import Array, Block, Marker
from craniux.engine.chain import Chain
from craniux.engine.feed import Feed
from craniux.engine.slot import Slot
from craniux.messages.levels import TrainedLevels

# Most sessions resume at once, and need no copy of their source.
_SECONDS_BEFORE_COPY = 0.5
_MOST_PIECES = 4096

log = logging.getLogger("craniux")


class Preview:
    """An amplifier's samples come from its `feed`.

    A simulator or a file is played by a copy of its engine, so that the one in use keeps its place and its random
    numbers. The copy runs on a thread, where it cannot hold up a resume.
    """

    def __init__(self, chain: Chain, feed: Feed | None, trained: TrainedLevels | None, may_copy: bool) -> None:
        self._signal, self._feed = chain.source_signal, feed
        self.judge = ElectrodeJudge(chain.engine, self._signal)
        self.judge.compare_with(trained)
        self._pieces: deque[tuple[Array, bool] | Marker] = deque(maxlen=_MOST_PIECES)
        self._next_sample, self._heard_at = 0, -np.inf
        self._closed = threading.Event()
        if feed:
            feed.onlooker = self._pieces.append
        elif may_copy:
            threading.Thread(target=self._play_copy, args=(chain.slots[""], chain.seed), daemon=True).start()

    @property
    def is_flowing(self) -> bool:
        return bool(time.monotonic() - self._heard_at < max(1.0, 3 * self._signal.block_seconds))

    def take(self) -> Block | None:
        """What has come since the last call, up to the next break."""
        block, rows = Block(sample=self._next_sample, rate=self._signal.rate), list[Array]()
        while self._pieces:
            if isinstance(piece := self._pieces.popleft(), Marker):
                piece.sample += block.sample + block.samples
                block.markers.append(piece)
                continue
            if piece[1] and rows:
                self._pieces.appendleft(piece)
                break
            rows.append(piece[0])
            block.samples, block.invalid = block.samples + len(piece[0]), "gap" if piece[1] else block.invalid
        if not rows:
            self._pieces.extendleft(Marker(each.sample - block.sample, each.label) for each in block.markers[::-1])
            return None
        block.signal, block.invalid = np.concatenate(rows), block.invalid if self.is_flowing else "gap"
        self._next_sample, self._heard_at = block.sample + block.samples, time.monotonic()
        self.judge.judge(block)
        block.invalid, block.verdicts, block.bad_channels = "", dict(self.judge.report.verdicts), self.judge.report.bad
        return block

    def _play_copy(self, original: Slot, seed: int) -> None:
        if self._closed.wait(_SECONDS_BEFORE_COPY):
            return
        try:
            config = original.config()
            config["parameters"]["further_sources"], config["stand_in"] = {}, type(original.component)
            chain = Chain("acquisition", [config], seed + 1)
            chain.preflight(None)
            try:
                self._play(chain, original)
            finally:
                with suppress(Exception):
                    chain.engine.close()
        except Exception as error:
            log.warning(
                "The signal is not shown until the session records, since a copy of the source fails: %r", error
            )

    def _play(self, chain: Chain, original: Slot) -> None:
        copy, size, rate = chain.slots[""], self._signal.block_size, self._signal.rate
        index, sample, due, broken = 0, 0, time.monotonic(), True
        beginning = deepcopy(copy.state())
        while not self._closed.wait(max(0.0, due - time.monotonic())):
            ours = copy.parameters()
            live = copy.component.declared_parameters
            if changes := {
                key: new for key, new in original.parameters().items() if live[key].live and new != ours[key]
            }:
                chain.change(changes)
            block = Block(index=index, sample=sample, samples=size, rate=rate)
            raw = chain.engine.read(block)
            copy.side.activity.events.clear()
            if raw is None or not len(raw):
                if broken:
                    return
                copy.restore(deepcopy(beginning))
                broken = True
                continue
            if np.shape(raw)[1:] != self._signal.shape:
                raise ValueError(f"it gave samples of shape {np.shape(raw)}")
            self._pieces.extend(
                Marker(each.sample - sample, each.label) for each in block.markers if each.kind != "file"
            )
            self._pieces.append((np.array(raw), broken or block.invalid == "gap"))
            index, sample, broken = index + 1, sample + len(raw), False
            due = max(due + len(raw) / rate, time.monotonic() - 1)

    def close(self) -> None:
        self._closed.set()
        if self._feed:
            self._feed.onlooker = None
