"""Where a run belongs in a data set, and the files that runs share."""

import json
import logging
import re
import zlib
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np

from craniux import __version__
from craniux.errors import CraniuxError
from craniux.numerics.montage import HEAD_RADIUS_METRES, is_site
from craniux.places import replacing
from craniux.recording.annotations import start_time
from craniux.recording.channels import type_of
from craniux.recording.run import Run
from craniux.signals import VOLTS

from ..ascii_names import in_ascii
from ..streaming import Progress
from . import tsv
from .recording import IDENTITY, identity, names_in_bids, write_recording

_VERSION = "1.10.0"
_DESCRIPTION = "dataset_description.json"
_PARTICIPANTS = {
    "code": {"Description": "The subject's code in the runs."},
    "age": {"Description": "At the run that was added last; over 89 is given as 89.", "Units": "year"},
    "age_range": {"Description": "The least and the greatest age in years, where no more is known."},
}
_OLDEST = 89
# A session's id.
_ANONYMOUS_CODE = re.compile("[0-9a-f]{12}")
_ECOG_HZ, _SPIKES_HZ = 900, 10_000
_IMPLANTS = ("sim-ecog", "sim-implant", "telemeter")
_YEARS = {"Y": 1, "M": 1 / 12, "W": 7 / 365.25, "D": 1 / 365.25}
_README = """Recordings of brain-machine interface sessions, made with Craniux.

Each trial is an event whose trial_type is trial/CONDITION. Samples that a source lost have no rows, and are marked as
BAD_gap. Electrode positions are those of a spherical head, and were not measured.
"""

log = logging.getLogger("craniux")


class DataSet:
    """A converter whose exports are parts of one folder: it has `place`, `begin` and `enter` too."""

    def place(self, run: Run, root: Path, channel_type: str = "") -> Path:
        """The path of the run's header. A run keeps the place that it has, and takes no other's."""
        if not len(run.raw):
            raise CraniuxError("BIDS needs some samples. Use --to mat.")
        if not (root / _DESCRIPTION).exists() and any(not each.name.startswith(".") for each in root.glob("*")):
            raise CraniuxError(f"{root} is neither empty nor a BIDS data set. Give another folder with -o.")
        about, subject = run.attributes, _subject(run)
        known = tsv.read_rows(root / "participants.tsv", "participant_id")
        for other, row in known.items():
            code = row.get("code") or tsv.NO_VALUE
            if other.casefold() == subject.casefold() and (other != subject or code not in (tsv.NO_VALUE, _code(run))):
                raise CraniuxError(
                    f"The subjects '{code}' and '{_code(run)}' would both be {other}, since BIDS allows only letters "
                    "and digits. Export one of them to another folder."
                )
        codes = [_code(run), *(row["code"] for row in known.values() if row.get("code", tsv.NO_VALUE) != tsv.NO_VALUE)]
        if len({bool(_ANONYMOUS_CODE.fullmatch(each)) for each in codes}) > 1:
            log.warning("%s holds named subjects beside anonymous ones. To share it, export anew with -o.", root)
        kind = "eeg" if _type(run, channel_type, tell=True) == "eeg" else "ieeg"
        session, task = f"ses-{about['session']:03}", _label(about.get("session_name", "bci"))
        for number in count(about["run"]):
            path = root / subject / session / kind / f"{subject}_{session}_task-{task}_run-{number:02}_{kind}.vhdr"
            if not path.exists() or _owner(path) == identity(run):
                break
        if number != about["run"]:
            log.warning("%s becomes run %d, since another run of that session has its number.", run.path, number)
        return path

    def __call__(
        self, run: Run, path: Path, progress: Progress, channel_type: str = "", all_events: bool = False
    ) -> None:
        """The raw data and the events, as part of a data set."""
        write_recording(run, path, progress, _type(run, channel_type), all_events)

    def begin(self, run: Run, root: Path) -> None:
        """Before the first file, so that an interrupted export leaves a folder that the next one takes."""
        description = {"Name": root.name, "BIDSVersion": _VERSION, "DatasetType": "raw"}
        made = {"GeneratedBy": [{"Name": "Craniux", "Version": __version__}]}
        authors = {"Authors": names} if (names := run.attributes["investigators"]) else {}
        tsv.add_json(root / _DESCRIPTION, description | authors | made)
        tsv.add_json(root / "participants.json", _PARTICIPANTS)
        if not any(root.glob("README*")):
            with replacing(root / "README") as partial:
                partial.write_text(_README, encoding="utf-8")

    def enter(self, run: Run, path: Path) -> None:
        """Add a run to the tables of its session and of the data set."""
        about, (folder, session, subject, root) = run.attributes, path.parents[:4]
        ages = [min(_OLDEST, _years(each)) for each in about.get("age", "").split("-") if each]
        details = {
            "age": ages[0] if len(ages) == 1 else None,
            "age_range": "-".join(f"{each:g}" for each in ages) if len(ages) > 1 else None,
            "sex": None if about.get("sex") == "U" else about.get("sex"),
            "species": about.get("species", "").lower(),
        }
        row = {"participant_id": subject.name, "code": _code(run), **details}
        tsv.merge_rows(root / "participants.tsv", "participant_id", [row])
        start, started = f"{subject.name}_{session.name}", start_time(run)
        scan = {"filename": f"{folder.name}/{path.name}", "acq_time": started and started.isoformat()}
        tsv.merge_rows(session / f"{start}_scans.tsv", "filename", [scan])
        _enter_electrodes(run, folder, start)


def _label(text: str) -> str:
    """Where ASCII leaves little of a name, a checksum keeps it apart from others."""
    plain = re.sub("[^A-Za-z0-9]", "", in_ascii(text))[:48]
    is_whole = len(plain) == sum(map(str.isalnum, text))
    return plain if plain and is_whole else f"{plain}x{zlib.crc32(text.encode(errors='replace')):08x}"


def _code(run: Run) -> str:
    return " ".join(str(run.attributes.get("subject") or run.attributes.get("session_id")).split()).lstrip("=+-@'\"")


def _subject(run: Run) -> str:
    return f"sub-{_label(_code(run))}"


def _owner(header: Path) -> str:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return str(json.loads(header.with_suffix(".json").read_bytes())[IDENTITY])
    return ""


def _years(age: str) -> float:
    parts = re.findall(r"(\d+)([YMWD])", age)
    return round(sum(int(number) * _YEARS[unit] for number, unit in parts), 3) if parts else float(age)


def _type(run: Run, given: str, tell: bool = False) -> str:
    """As given, or as the session said, or EEG if the channels have the names of its sites; else a guess."""
    if not VOLTS.keys() & set(run.channel_units):
        raise CraniuxError(f"BIDS is for EEG and iEEG, and the unit '{run.unit}' is no voltage. Use --to nwb.")
    said = run.controls.get("acquisition.electrode_kind")
    if given or (said and said[:1][0] in ("eeg", "ecog")):
        return given or str(said and said[:1][0])
    if 2 * sum(is_site(name.removeprefix("EEG ").partition("-")[0]) for name in run.channels) >= len(run.channels):
        return "eeg"
    if run.rate >= _SPIKES_HZ:
        raise CraniuxError(
            "At this rate it may be spikes. Use --to nwb, or add --channel-type with eeg, ecog, seeg or dbs."
        )
    is_implant = any(each["reference"] in _IMPLANTS for each in run.description("acquisition")[:1])
    guess = "ecog" if is_implant or run.rate >= _ECOG_HZ else "eeg"
    if tell:
        log.warning("%s is taken for %s. If it is not, export it anew with --channel-type.", run.path.name, guess)
    return guess


def _enter_electrodes(run: Run, folder: Path, start: str) -> None:
    """iEEG must have the table, even without positions. CapTrak has the axes of a run's positions."""
    is_scalp = folder.name == "eeg"
    if is_scalp and not np.isfinite(run.positions).any():
        return
    rows = [
        {"name": name, **dict(zip("xyz", at * HEAD_RADIUS_METRES, strict=True))} | ({} if is_scalp else {"size": None})
        for name, old, unit, at in zip(
            names_in_bids(run.channels), run.channels, run.channel_units, run.positions, strict=True
        )
        if type_of(old, unit, "eeg") == "eeg" or np.isfinite(at).all()
    ]
    prefix, system = ("EEG", "CapTrak") if is_scalp else ("iEEG", "Other")
    tsv.merge_rows(folder / f"{start}_space-{system}_electrodes.tsv", "name", rows)
    described = {
        f"{prefix}CoordinateSystem": system,
        f"{prefix}CoordinateUnits": "m",
        f"{prefix}CoordinateSystemDescription": "Not measured: a sphere of 95 mm, with x toward the right ear, "
        "y toward the nose and z toward the top.",
    }
    tsv.add_json(folder / f"{start}_space-{system}_coordsystem.json", described)


to_bids = DataSet()
