"""How well two recordings of one signal agree."""

import numpy as np
import scipy.signal

from craniux.engine.block import Array


def correlation_by_lag(reference: Array, other: Array, lags: Array) -> tuple[Array, Array]:
    """At each lag: Pearson's r of `reference[t]` and `other[t + lag]` where both exist, and the ratio of their SDs.

    Where either is flat, both are NaN. At each lag they must overlap.
    """
    x, y = reference - reference.mean(), other - other.mean()
    first, last = np.maximum(0, -lags), np.minimum(len(x), len(y) - lags)
    count = last - first

    def sum_and_spread(values: Array, starts: Array, stops: Array) -> tuple[Array, Array]:
        running = np.cumsum([np.append(0.0, values), np.append(0.0, values**2)], axis=1)
        total, squares = running[:, stops] - running[:, starts]
        return total, squares - total**2 / count

    products = scipy.signal.correlate(y, x, method="fft")[lags + len(x) - 1]
    (sum_x, spread_x), (sum_y, spread_y) = sum_and_spread(x, first, last), sum_and_spread(y, first + lags, last + lags)
    varies = (spread_x > 1e-9 * (x @ x)) & (spread_y > 1e-9 * (y @ y)) & (np.ptp(x) > 0) & (np.ptp(y) > 0)
    spread_x, spread_y = np.where(varies, spread_x, np.nan), np.where(varies, spread_y, np.nan)
    correlation = (products - sum_x * sum_y / count) / np.sqrt(spread_x * spread_y)
    return np.clip(correlation, -1, 1), np.sqrt(spread_y / spread_x)
