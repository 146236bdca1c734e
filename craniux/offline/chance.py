"""What a test would have scored had its labels had nothing to do with the signal.

The engines never see a test's labels, so their outputs are kept once, and scored against other labels again and again.
That also holds for a decoder that needs no training, which spoilt training labels would leave as good as it was.
"""

import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from craniux.engine.block import Block, Marker
from craniux.engine.roles import Scorer
from craniux.messages.records import ANNOTATION_FAMILY

# Larger outputs, such as spectra, are not kept: a scorer that needs one has no chance level.
_MOST_VALUES = 1024
_LEAST_TURN = 0.1


@dataclass(slots=True)
class _Kept:
    index: int
    sample: int
    samples: int
    markers: list[Marker]
    values: dict[str, Any]
    invalid_before: str
    invalid: str = ""
    outputs: dict[str, Any] = field(default_factory=dict)


class Tape:
    """The test of one recording, without its signal. Markers with a label in `structure` stay in their place."""

    def __init__(self, name: str, rate: float, structure: Collection[str]) -> None:
        self._seed, self._rate, self._structure = zlib.crc32(name.encode(errors="replace")), rate, structure
        self._blocks: list[_Kept] = []

    def keep_labels(self, block: Block) -> None:
        """Before the scorer has hidden them."""
        markers = [_relabelled(each, each) for each in block.markers]
        self._blocks.append(_Kept(block.index, block.sample, block.samples, markers, dict(block.values), block.invalid))

    def keep_outputs(self, invalid: str, outputs: dict[str, Any]) -> None:
        kept = self._blocks[-1]
        kept.invalid = invalid
        for name, value in outputs.items():
            if not isinstance(value, np.ndarray):
                kept.outputs[name] = value
            elif value.size <= _MOST_VALUES:
                kept.outputs[name] = value.copy()

    def _family(self, marker: Marker) -> str | None:
        """Those of one family trade labels, such as an export's `trial/` or its `step: `. None stays as it is."""
        if marker.kind not in ("marker", "stimulus") or marker.label in self._structure:
            return None
        return found[0] if (found := ANNOTATION_FAMILY.match(marker.label)) else ""

    def _permuted(self, seed: list[int]) -> Iterator[tuple[Block, _Kept]]:
        """Events trade labels. Labels that come with each block, such as a velocity, are turned round in time."""
        rng, count = np.random.default_rng([*seed, self._seed, len(self._blocks)]), len(self._blocks)
        pools: dict[str | None, list[Marker]] = {}
        for marker in (marker for kept in self._blocks for marker in kept.markers):
            pools.setdefault(self._family(marker), []).append(marker)
        givers = {
            family: iter(pool if family is None else [pool[each] for each in rng.permutation(len(pool))])
            for family, pool in pools.items()
        }
        turn = round(rng.uniform(_LEAST_TURN, 1 - _LEAST_TURN) * count)
        for place, kept in enumerate(self._blocks):
            values = dict(self._blocks[(place + turn) % count].values)
            block = Block(index=kept.index, sample=kept.sample, samples=kept.samples, rate=self._rate, values=values)
            block.markers = [_relabelled(each, next(givers[self._family(each)])) for each in kept.markers]
            block.invalid = kept.invalid_before
            yield block, kept

    def play_permuted(self, scorer: Scorer, seed: list[int]) -> None:
        for block, kept in self._permuted(seed):
            labels = scorer.label(block, False)
            block.values, block.invalid = {}, kept.invalid
            scorer.score(block, labels, kept.outputs)


def _relabelled(marker: Marker, giver: Marker) -> Marker:
    return Marker(marker.sample, giver.label, marker.kind, marker.duration, dict(giver.data))
