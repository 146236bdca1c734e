"""What the judge of electrodes can say of a channel, and the reasons that it gives for an invalid block.

`GOOD` to `STRONGER` are verdicts, as in `block.verdicts`. The next four are found in `block.invalid`, where
`LOST_ELECTRODE` is followed by the electrodes' names. A fault is usually found within `DETECTION_SECONDS`.
"""

from dataclasses import dataclass, field

GOOD, UNKNOWN, NOT_JUDGED, EXCLUDED = "good", "unknown", "not judged", "excluded"
# The verdicts that call for nothing.
FINE = (GOOD, NOT_JUDGED, EXCLUDED)
FLAT, RAILED, QUIET, LOUD = "flat", "railed", "too quiet", "too loud"
MAINS, BRIDGED, POPPING, DETACHED = "mains", "bridged", "popping", "detached"
WEAKER, STRONGER = "weaker than in training", "stronger than in training"

LOST_ELECTRODE = "lost electrode"
OTHER_LEVELS, RESTING = "weaker than in training", "renewing the baseline"
PAUSED = "paused"
# Invalid blocks whose samples are not spoilt: they drive no device, but can be learnt from.
LEARNABLE = ("", "stale", OTHER_LEVELS, RESTING)

# A fault is found within this long of its start, so what was learnt in that time is taken back.
DETECTION_SECONDS = 1.0


@dataclass
class Report:
    """`verdicts` names each channel that is not good. `bad` are the unusable among them.

    `dropped` are the bad ones that a decoder may have come to rely on, since they were good before.
    """

    verdicts: dict[str, str] = field(default_factory=dict)
    bad: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
