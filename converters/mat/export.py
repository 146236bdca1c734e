"""A run as MATLAB structs (Degenhart et al. 2011, section 2.5)."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from craniux.engine.roles import ROLES
from craniux.recording.run import Run, Variable

from ..streaming import Progress, Rows, descriptions, event_table
from . import version5, version73
from .values import Cell, field_names, matrix

LAYOUT_VERSION = 1

log = logging.getLogger("craniux")


def to_mat(run: Run, path: Path, progress: Progress) -> None:
    """MATLAB structs: version 5, or 7.3 if one passes 2 GB."""
    sizes = [version5.size_of(value, name) for name, value in _structs(run, lambda _: progress(0)).items()]
    if max(sizes) <= version5.MOST_BYTES:
        version5.write(path, _structs(run, progress))
    else:
        log.info("%s has a struct of over 2 GB, so it is written as MAT version 7.3.", path.name)
        to_mat73(run, path, progress)


def to_mat73(run: Run, path: Path, progress: Progress) -> None:
    """MATLAB structs in version 7.3, whatever their size."""
    version73.write(path, _structs(run, progress))


def _structs(run: Run, progress: Progress) -> dict[str, Any]:
    structs: dict[str, Any] = {
        role: {section: _section(getattr(run, section), role, progress) for section in ("sampled", "controls")}
        for role in ROLES
    }
    structs["acquisition"]["raw"] = {
        "value": matrix(Rows(run.raw, progress), native=True),
        "scale": np.atleast_2d(run.scale),
        "unit": run.unit,
        "rate": run.rate,
        "channel_names": run.channels,
        "channel_units": run.channel_units,
        "source_channel_names": run.source_channels,
        "channel_positions": run.positions,
    }
    events = event_table(run)
    return {
        "metadata": {**run.attributes, "mat_layout_version": LAYOUT_VERSION},
        **structs,
        "events": {**events, "data": [each or None for each in events["data"]]},
        "trials": run.trials(),
        "timing": run.timing,
        "frames": {name: Rows(dataset, progress) for name, dataset in run.file["display"].items()},
    }


def _section(variables: dict[str, Variable], role: str, progress: Progress) -> dict[str, Any]:
    own = {key.partition(".")[2]: each for key, each in variables.items() if key.startswith(f"{role}.")}
    return {
        field: {
            "name": name,
            "block": variable.blocks,
            "time": variable.times,
            "value": Rows(variable, progress) if len(variable) else Cell(0, []),
            **descriptions(variable),
        }
        for field, (name, variable) in zip(field_names(own), own.items(), strict=True)
    }
