"""What a run's records must add up to before it is called complete."""

from craniux.recording.records import RECORD_KINDS, ROLE_NAMES, Stamp

ENGINE_ROLES = ROLE_NAMES[:3]

CUT_OFF = "Its beginning is not in the journal."

# By this much an amplifier's clock, and the arrival of its first and last packets, may differ from the host's clock.
_RATE_TOLERANCE, _SECONDS_TOLERANCE = 0.02, 0.5


class Attendance:
    """Which roles have begun a run and ended it. Only the newest life of a role can end it."""

    def __init__(self) -> None:
        self._lives: dict[str, bytes] = {}
        self.ended: set[str] = set()
        # Those whose first record was not their beginning.
        self.cut_off: set[str] = set()

    def note(self, stamp: Stamp) -> None:
        if stamp.role >= len(ENGINE_ROLES):
            return
        role = ROLE_NAMES[stamp.role]
        if stamp.kind == RECORD_KINDS["begin"]:
            self._lives[role] = stamp.stream
            self.ended.discard(role)
        elif role not in self._lives:
            self.cut_off.add(role)
        if stamp.kind == RECORD_KINDS["end"] and self._lives.get(role, stamp.stream) == stamp.stream:
            self.ended.add(role)

    def is_continued_by(self, stamp: Stamp) -> bool:
        """Whether the record comes from the newest life of its role, as far as one is known."""
        return self._lives.get(ROLE_NAMES[stamp.role], stamp.stream) == stamp.stream

    @property
    def unbegun(self) -> set[str]:
        return self.cut_off - self._lives.keys()

    def flaws(self) -> list[str]:
        flaws = []
        if self.cut_off:
            flaws.append(CUT_OFF)
        if unended := [role for role in ENGINE_ROLES if role not in self.ended]:
            flaws.append(f"It was not closed by {' and '.join(unended)}, so its last moments may be missing.")
        return flaws


class BlockRanges:
    """The blocks that one role has recorded, in rising order."""

    def __init__(self) -> None:
        self.ranges: list[list[int]] = []

    @property
    def last(self) -> int:
        return self.ranges[-1][1] - 1 if self.ranges else -1

    def add(self, block: int) -> None:
        if self.ranges and block == self.ranges[-1][1]:
            self.ranges[-1][1] += 1
        else:
            self.ranges.append([block, block + 1])

    def absent_from(self, other: "BlockRanges") -> list[range]:
        """The stretches of the other's blocks that these lack."""
        edges = [-1, *(edge for each in self.ranges for edge in each), other.last + 1]
        holes = zip(edges[::2], edges[1::2], strict=True)
        overlaps = [range(max(a, c), min(b, d)) for a, b in holes for c, d in other.ranges if a < d and c < b]
        return [each for each in overlaps if each]


def shortfall_by_clock(seconds_passed: float, samples_accounted: int, rate: float) -> str:
    """For a source without a counter: what the clock says beyond the samples and the gaps; empty if it agrees."""
    short = seconds_passed - samples_accounted / rate
    if short <= _SECONDS_TOLERANCE + _RATE_TOLERANCE * seconds_passed:
        return ""
    return (
        f"By the clock, about {round(short * rate)} samples ({short:.1f} s of {seconds_passed:.1f} s) are neither "
        "recorded nor in a gap. The source loses packets here and there, or its rate is not the stated one. "
        "A packet counter would tell which, and where."
    )
