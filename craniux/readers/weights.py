"""A decoder's weights from a table, whichever way round it was saved."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from craniux.engine.block import Array
from craniux.errors import CraniuxError, listing
from craniux.readers.tables import read_table
from craniux.signals import Signal, find_channels


def find_features(names: Sequence[str], signal: Signal, key: str = "") -> list[int]:
    """The position in `block.features` of each name, such as `C3`, or in a spectrum `C3 15 Hz`."""
    unpadded = signal.replace(channels=[name.strip(" .") for name in signal.channels]).feature_names
    positions = None
    with suppress(CraniuxError):
        positions = find_channels(names, signal.feature_names)
    if positions is None:
        try:
            positions = find_channels([" ".join(name.split()) for name in names], unpadded)
        except CraniuxError as error:
            raise CraniuxError(str(error).replace("Unknown channel", "Unknown feature", 1), key) from None
    if len(set(positions)) < len(positions):
        twice = np.flatnonzero(np.bincount(positions) > 1)[0]
        raise CraniuxError(f"The feature '{unpadded[twice]}' is named twice. Name it once.", key)
    return positions


def read_weights(path: str, signal: Signal, dimensions: Sequence[str]) -> Array:
    """Dimensions x all features. Where the table names its features, those that it leaves out have weight 0."""
    table = read_table(path)
    layouts = [
        (table.values, table.row_names, table.column_names),
        (table.values.T, table.column_names, table.row_names),
    ]
    readings, refusals = [], []
    for values, dimension_names, feature_names in layouts:
        if (order := _order_of_dimensions(len(values), dimension_names, dimensions)) is not None:
            try:
                readings.append(_for_all_features(values[order], feature_names, signal))
            except CraniuxError as error:
                refusals.append(str(error))
    if len(readings) == 2 and not np.array_equal(readings[0], readings[1]):
        refusals.append(f"It could be read either way round. Name the dimensions ({listing(dimensions)}) in a header.")
    elif readings:
        return readings[0]
    shape = " x ".join(map(str, table.values.shape))
    refusals.append(
        f"It has {shape} numbers, and needs a column or a row for each dimension, "
        f"with no name or named {listing(dimensions)}."
    )
    raise CraniuxError(f"{path}: {refusals[0]}")


def _is_counting(names: list[str]) -> bool:
    """No names, or the index that pandas or R writes in their place."""
    return any(names == [str(first + each) for each in range(len(names))] for first in (0, 1))


def _order_of_dimensions(count: int, names: list[str], dimensions: Sequence[str]) -> list[int] | None:
    if count != len(dimensions):
        return None
    if count == 1 or _is_counting(names):
        return list(range(count))
    folded = [name.strip().casefold() for name in names]
    return [folded.index(each) for each in dimensions] if set(folded) == set(dimensions) else None


def _for_all_features(values: Array, names: list[str], signal: Signal) -> Array:
    if not names or (_is_counting(names) and not set(names) <= set(signal.feature_names)):
        if values.shape[1] != signal.size:
            raise CraniuxError(
                f"It has weights for {values.shape[1]} features, and the signal has {signal.size}. "
                f"Give one for each, or name them as in '{signal.feature_names[0]}'."
            )
        return values
    weights = np.zeros((len(values), signal.size))
    weights[:, find_features(names, signal)] = values
    return weights
