"""Checks on the edges of a filter's band."""

from craniux import CraniuxError, Signal


def check_edge(signal: Signal, frequency: float, key: str) -> None:
    """Refuse a frequency at which no filter can have an edge."""
    signal.require_frequency(frequency, key)
    if frequency == signal.rate / 2:
        raise CraniuxError(f"{frequency:g} Hz is the Nyquist frequency itself. Use a lower one.", key)
    if frequency < 1e-7 * signal.rate:
        raise CraniuxError(f"{frequency:g} Hz is too low for a signal at {signal.rate:g} Hz. Decimate first.", key)


def pass_band(signal: Signal, low: float | None, high: float | None) -> tuple[float | list[float], str]:
    """The edges and the kind of filter, as SciPy names them. A `low` of 0 is no edge."""
    if low:
        check_edge(signal, low, "low")
    if high is None:
        if not low:
            raise CraniuxError("The filter has no edge. Give it `low`, `high` or both, in Hz.", "low")
        return low, "highpass"
    if high <= (low or 0):
        raise CraniuxError(f"The upper edge, {high:g} Hz, must be above the lower, {low or 0:g} Hz.", "high")
    check_edge(signal, high, "high")
    return ([low, high], "bandpass") if low else (high, "lowpass")
