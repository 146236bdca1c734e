"""Burg's autoregressive fit, and the power of the fitted spectrum in frequency bins. Compiled, and cached on disk."""

import math

import numpy as np

from craniux.engine.block import Array
from craniux.numerics.compiled import compiled, inlined

_MAX_BISECTIONS = 44
# A signal with no noise, such as a ramp, has an |A| that is mere rounding near its poles, and never looks smooth.
# So |A| counts as no less than this share of the coefficients, and the work on one panel is bounded.
_ROUNDING = 3e-14
_MAX_SPLITS = 2000
_PANELS_PER_LOBE = 16


@inlined
def _lattice(forward: Array, backward: Array, polynomial: Array) -> float:
    """Fit one channel, which `forward` holds. Both error arrays are overwritten. Returns the residual variance.

    The sums are taken from the errors themselves at each order. Updating them by recursion, or working from the
    autocorrelation, is quicker, but loses all accuracy at high orders on band-limited signals.
    """
    length = len(forward)
    first_sample, last_sample = forward[0], forward[length - 1]
    # Each forward error stands beside the backward error that it is paired with, which is one sample older.
    total = cross = 0.0
    for n in range(length - 1):
        f, b = forward[n + 1], forward[n]
        forward[n], backward[n] = f, b
        cross += f * b
        total += f * f + b * b
    variance = (total + first_sample * first_sample + last_sample * last_sample) / (2 * length)
    polynomial[:] = 0.0
    polynomial[0] = 1.0
    for order in range(1, len(polynomial)):
        if not total > 0:
            break
        reflection = -2 * cross / total
        if not abs(reflection) < 1:
            break
        variance *= 1 - reflection * reflection
        for low in range(order // 2 + 1):
            first, second = polynomial[low], polynomial[order - low]
            polynomial[low] = first + reflection * second
            polynomial[order - low] = second + reflection * first
        if order == len(polynomial) - 1:
            break
        total = cross = 0.0
        for n in range(length - order - 1):
            f, b = forward[n + 1] + reflection * backward[n + 1], backward[n] + reflection * forward[n]
            forward[n], backward[n] = f, b
            cross += f * b
            total += f * f + b * b
    return float(variance)


@inlined
def _aligned(length: int) -> Array:
    """An array that starts on a cache line, so that no vector store straddles two."""
    room = np.empty(length + 8)
    start = np.int64(8 - room.ctypes.data // 8 % 8)
    return room[start : start + length]


@compiled("void(f8[:, ::1], i8, b1, f8[:, ::1], f8[::1])", reorder=True)
def _fit(ring: Array, oldest: int, demean: bool, polynomials: Array, variances: Array) -> None:
    length = ring.shape[1]
    forward, backward = _aligned(length), _aligned(length)
    for channel in range(len(ring)):
        older, newer, tail = ring[channel, oldest:], ring[channel, :oldest], forward[length - oldest :]
        for n in range(len(older)):
            forward[n] = older[n]
        for n in range(oldest):
            tail[n] = newer[n]
        if demean:
            # Measured from one sample, so that a flat channel becomes exactly zero.
            origin, total = forward[0], 0.0
            for n in range(length):
                forward[n] -= origin
            for n in range(length):
                total += forward[n]
            mean = total / length
            for n in range(length):
                forward[n] -= mean
        variances[channel] = _lattice(forward, backward, polynomials[channel])


def burg(samples: Array, order: int, demean: bool = False, oldest: int = 0) -> tuple[Array, Array]:
    """For channels x samples: each channel's polynomial A (channels x order + 1, from 1 on) and residual variance.

    The model is A(z) x = e. The samples may be a ring buffer whose `oldest` is not the first.
    """
    polynomials, variances = np.empty((len(samples), order + 1)), np.empty(len(samples))
    _fit(np.ascontiguousarray(samples, np.float64), oldest, demean, polynomials, variances)
    return polynomials, variances


@inlined
def _is_smooth(left: float, middle: float, right: float) -> bool:
    """A pole within a panel, however narrow its peak, makes the three values differ by more than this allows."""
    return abs(left + right - 2 * middle) <= 0.06 * middle and abs(left - right) <= 0.5 * middle


@inlined
def _density(polynomial: Array, least: float, cosine: float, sine: float) -> float:
    real = imaginary = 0.0
    for k in range(len(polynomial) - 1, -1, -1):
        real, imaginary = real * cosine - imaginary * sine + polynomial[k], real * sine + imaginary * cosine
    return 1 / (real * real + imaginary * imaginary + least)


@inlined
def _refine(polynomial: Array, least: float, stack: Array) -> float:
    """Simpson's rule on the panel in the stack's first row, halving it until each part is smooth.

    A row holds a panel's start and width in radians, its three values, and its depth.
    """
    integral, top, splits = 0.0, 0, 0
    while top >= 0:
        start, width, left, middle, right, depth = stack[top]
        spent = depth >= _MAX_BISECTIONS or splits >= _MAX_SPLITS
        if spent or _is_smooth(left, middle, right) or not math.isfinite(left + middle + right):
            integral += width * (left + 4 * middle + right) / 6
            top -= 1
            continue
        for half in range(2):
            angle = start + width * (0.25 + 0.5 * half)
            row = stack[top + half]
            row[0], row[1], row[5] = start + half * width / 2, width / 2, depth + 1
            row[2], row[4] = (middle, right) if half else (left, middle)
            row[3] = _density(polynomial, least, math.cos(angle), math.sin(angle))
        top, splits = top + 1, splits + 1
    return integral


@compiled("void(f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1])", reorder=True)
def _integrate(polynomials: Array, variances: Array, angles: Array, cosines: Array, sines: Array, power: Array) -> None:
    points, bins = len(angles), power.shape[1]
    panels = (points - 1) // (2 * bins)
    width = angles[2] - angles[0]
    real, imaginary, stack = np.empty(points), np.empty(points), np.empty((_MAX_BISECTIONS + 2, 6))
    for channel in range(len(polynomials)):
        polynomial = polynomials[channel]
        real[:], imaginary[:] = 1.0, 0.0
        size = 1.0
        for k in range(1, len(polynomial)):
            coefficient, cosine, sine = polynomial[k], cosines[k], sines[k]
            size += abs(coefficient)
            for point in range(points):
                real[point] += coefficient * cosine[point]
                imaginary[point] += coefficient * sine[point]
        rounding = _ROUNDING * size
        least = rounding * rounding
        for point in range(points):
            real[point] = 1 / (real[point] * real[point] + imaginary[point] * imaginary[point] + least)
        for each in range(bins):
            integral = 0.0
            for point in range(2 * panels * each, 2 * panels * (each + 1), 2):
                left, middle, right = real[point], real[point + 1], real[point + 2]
                if _is_smooth(left, middle, right):
                    integral += width * (left + 4 * middle + right) / 6
                else:
                    row = stack[0]
                    row[0], row[1], row[2], row[3], row[4], row[5] = angles[point], width, left, middle, right, 0.0
                    integral += _refine(polynomial, least, stack)
            power[channel, each] = variances[channel] * integral


class Binning:
    """The mean one-sided density, 2 variance / (rate |A|²), in `count` bins of `width` Hz from `low` on."""

    def __init__(self, rate: float, order: int, low: float, width: float, count: int) -> None:
        panels = math.ceil(width / rate * order * _PANELS_PER_LOBE)
        self.angles = 2 * np.pi / rate * np.linspace(low, low + count * width, 2 * panels * count + 1)
        phases = np.outer(np.arange(order + 1), self.angles)
        self._cosines, self._sines = np.cos(phases), np.sin(phases)
        self.count, self.scale = count, 1 / (np.pi * width)

    def power(self, polynomials: Array, variances: Array) -> Array:
        """Channels x bins, in the signal's unit squared per hertz."""
        power = np.empty((len(polynomials), self.count))
        _integrate(polynomials, variances * self.scale, self.angles, self._cosines, self._sines, power)
        return power
