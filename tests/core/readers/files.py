"""What the readers' tests share."""

from contextlib import closing

import numpy as np

from craniux.readers.recording import ReadOptions, open_recording


def opened(path, **options):
    return closing(open_recording(path, ReadOptions(**options)))


def values(recording):
    return recording.read(0, len(recording)) * np.array(recording.scale)


def events(recording):
    return [(marker.sample, marker.label) for marker in recording.markers]
