"""Spectra by Fourier transform. Windows are channels x samples."""

import numpy as np
import scipy.fft

from craniux.engine.block import Array


def tapered_density(windows: Array, tapers: Array, rate: float) -> Array:
    """One-sided power density (channels x frequencies), averaged over segments and tapers.

    `windows` is channels x segments x samples, and `tapers` is tapers x samples. Each segment loses its mean.
    """
    centred = windows - windows.mean(axis=-1, keepdims=True)
    scaled = tapers / np.sqrt(rate * (tapers**2).sum(axis=1, keepdims=True))
    transforms = scipy.fft.rfft(centred[:, :, None] * scaled)
    density = (transforms.real**2 + transforms.imag**2).mean(axis=(1, 2))
    density[:, 1 : (windows.shape[-1] + 1) // 2] *= 2
    return np.asarray(density)


def band_weights(length: int, rate: float, bands: Array) -> Array:
    """Frequencies x bands: a density times this is the power in each band of `bands` (bands x 2, in Hz).

    Each frequency of the transform stands for the stretch around it, and counts by how much of that a band covers.
    """
    spacing = rate / length
    centres = spacing * np.arange(length // 2 + 1)[:, None]
    lower, upper = np.maximum(centres - spacing / 2, 0), np.minimum(centres + spacing / 2, rate / 2)
    covered = np.maximum(np.minimum(upper, bands[:, 1]) - np.maximum(lower, bands[:, 0]), 0)
    return np.asarray(spacing * covered / (upper - lower))
