"""Where the sites of the 10-10 system lie on a spherical head, computed from the system's definition.

The head has radius 1; x points to the right ear, y to the nose and z to Cz. Nz, T9, Iz and T10 lie on the equator.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from craniux.errors import unknown
from craniux.signals import channel_key
from craniux.wire import Array

# For exports that want a length. It is the radius of MNE's own sphere.
HEAD_RADIUS_METRES = 0.095
_STEP = np.pi / 10
# Rows from front to back: the letters near the midline, and those over the temporal lobe.
_ROWS = (("AF", "AF"), ("F", "F"), ("FC", "FT"), ("C", "T"), ("CP", "TP"), ("P", "P"), ("PO", "PO"))
OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}


def _point(from_top: float, from_nose: float) -> Array:
    """Both angles are in steps of 10%; the second turns to the right."""
    polar, azimuth = from_top * _STEP, from_nose * _STEP
    return np.array([np.sin(polar) * np.sin(azimuth), np.sin(polar) * np.cos(azimuth), np.cos(polar)])


def _along_row(middle: Array, end: Array, fraction: float) -> Array:
    """A point on the circle that runs through a row's midline site and both its ends."""
    normal = np.cross(end - middle, [1.0, 0.0, 0.0])
    centre = normal * (normal @ middle) / (normal @ normal)
    start, stop = middle - centre, end - centre
    angle = np.arccos(start @ stop / (start @ start))
    return np.asarray(
        centre + (np.sin((1 - fraction) * angle) * start + np.sin(fraction * angle) * stop) / np.sin(angle)
    )


def _all_sites() -> dict[str, Array]:
    sites = {"Nz": _point(5, 0), "Fpz": _point(4, 0), "Oz": _point(4, 10), "Iz": _point(5, 10)}
    right = {("Fp", 2): _point(4, 1), ("O", 2): _point(4, 9)}
    for row, (inner, outer) in enumerate(_ROWS):
        middle, end = _point(3 - row, 0), _point(4, row + 2)
        sites[f"{inner}z"] = middle
        right |= {(inner, number): _along_row(middle, end, number / 8) for number in (2, 4, 6)}
        right |= {(outer, 8): end, (outer, 10): _point(5, row + 2)}
    for (letters, number), at in right.items():
        sites |= {f"{letters}{number - 1}": at * [-1, 1, 1], f"{letters}{number}": at}
    return sites | {old: sites[new] for old, new in OLD_NAMES.items()}


_SITES = _all_sites()
_BY_KEY = {channel_key(name): at for name, at in _SITES.items()}


def is_site(name: str) -> bool:
    """Whether a channel's name, in any case and padding, is that of a site."""
    return channel_key(name) in _BY_KEY


def positions(names: Sequence[str], key: str = "") -> Array:
    """Sites x 3. `key` is the parameter to blame for a name that is no site."""
    for name in names:
        if not is_site(name):
            raise unknown("10-10 site", name, _SITES, key)
    return np.array([_BY_KEY[channel_key(name)] for name in names]).reshape(-1, 3)


def places(names: Sequence[str], given: Mapping[str, Sequence[float]]) -> Array:
    """Channels x 3 on the head: in the direction that is `given` for a name, else at its site, else NaN."""
    known = _BY_KEY | {channel_key(name): np.divide(at, math.hypot(*at)) for name, at in given.items()}
    return np.array([known.get(channel_key(name), [np.nan] * 3) for name in names], float).reshape(-1, 3)


def site_names() -> list[str]:
    """Every site, under its present name."""
    return [name for name in _SITES if name not in OLD_NAMES]


def angles_between(first: Array, second: Array) -> Array:
    """The angle in degrees from each of some positions to each of others. Neighbouring sites are about 18 apart."""
    return np.asarray(np.degrees(np.arccos(np.clip(first @ second.T, -1, 1))))


def seen_from_above(points: Array) -> Array:
    """Sites x 2 for a scalp map, nose up. Distances from Cz are kept, and the equator is the unit circle."""
    azimuth = np.arctan2(points[:, 0], points[:, 1])
    radius = np.arccos(np.clip(points[:, 2], -1, 1)) / (np.pi / 2)
    return np.column_stack([radius * np.sin(azimuth), radius * np.cos(azimuth)])
