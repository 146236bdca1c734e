"""Directions as unit vectors."""

import itertools

import numpy as np

from craniux.engine.block import Array


def spread_directions(count: int, dimensions: int) -> Array:
    """Unit vectors, count x dimensions. In 3-D, 6 are a cube's faces and 8 its corners; others lie on a spiral."""
    steps = np.arange(count)
    if dimensions == 1:
        return np.where(steps % 2, -1.0, 1.0)[:, None]
    if dimensions == 2:
        return np.column_stack([np.cos(2 * np.pi * steps / count), np.sin(2 * np.pi * steps / count)])
    if count == 6:
        return np.vstack([np.eye(3), -np.eye(3)])
    if count == 8:
        return np.array(list(itertools.product((3**-0.5, -(3**-0.5)), repeat=3)))
    heights = 1 - (2 * steps + 1) / count
    radii, angles = np.sqrt(1 - heights**2), steps * np.pi * (3 - 5**0.5)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def unit_vector(vector: Array) -> Array:
    """Zero stays zero."""
    length = float(vector @ vector) ** 0.5
    return vector / length if length else vector


def preferred_directions(tuning: Array) -> Array:
    """Features x dimensions, each row scaled to length 1. A row of zeros stays."""
    lengths = np.linalg.norm(tuning, axis=1, keepdims=True)
    return np.asarray(tuning / np.where(lengths > 0, lengths, 1))
