"""The exoskeleton's preset, made small enough for tests."""

from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session

PRESET = "bilateral-exoskeleton"
CALIBRATION = "eyes,eye-thresholds,imagery,reference,feedback,erd-thresholds"
SMALL = {
    "acquisition.rate": 200,
    "acquisition.block_size": 20,
    "application.short_looks": 2,
    "application.long_looks": 1,
    "application.cue_interval": [1.5, 2],
    "application.task_interval": [1.5, 2],
    "application.grasps": 3,
    "application.rests": 3,
    "application.vetoes": 2,
}


def small_ring(protocol, changes=None, seed=1):
    return LocalRing(load_session(PRESET, {**SMALL, "protocol": protocol, **(changes or {})}), seed)
