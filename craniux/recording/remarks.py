"""What the experimenter says of a run: notes, and that it is bad. A closed run can take them too."""

import json
import shutil
from pathlib import Path

import h5py

from craniux.errors import CraniuxError
from craniux.places import replacing
from craniux.recording.columns import storable
from craniux.recording.events import EXPERIMENTER
from craniux.recording.opening import damaged, open_file

LONGEST_REMARK = 2000


def check_remark(text: str) -> str:
    if len(text) > LONGEST_REMARK:
        raise CraniuxError(f"The text is over the limit of {LONGEST_REMARK} characters. Split it into several notes.")
    return storable(text.strip().encode(errors="replace").decode())


def add_remark(path: Path, kind: str, text: str, number: int = 0) -> None:
    """Put an event at the end of a closed run, or new text into its event of this kind and number.

    A copy is changed and then takes the file's place, so that a crash cannot harm the run.
    """
    open_file(path).close()
    with replacing(path.resolve()) as partial:
        shutil.copy2(path, partial)
        try:
            with h5py.File(partial, "r+", libver=("v110", "v110"), locking=False) as file:
                _add(file, kind, check_remark(text), json.dumps({"number": number}))
        except (KeyError, ValueError, RuntimeError) as error:
            raise damaged(path, error) from error


def _add(file: h5py.File, kind: str, text: str, data: str) -> None:
    events, blocks = file["events"], file["timing/block"]
    known = zip(*(events[name].asstr()[:] for name in ("kind", "source", "data")), strict=True)
    same = [row for row, each in enumerate(known) if each[:2] == (kind, EXPERIMENTER) and _same(each[2], data)]
    if same:
        events["text"][same[-1]] = text
    else:
        place = {"block": blocks[-1] if len(blocks) else 0, "sample": max(0, len(file["acquisition/raw"]) - 1)}
        for name, value in {
            **place,
            "duration": 0,
            "kind": kind,
            "source": EXPERIMENTER,
            "text": text,
            "data": data,
        }.items():
            events[name].resize(len(events[name]) + 1, axis=0)
            events[name][-1] = value
    if kind == "bad" and text:
        file.attrs["bad"] = text
    elif kind == "bad":
        file.attrs.pop("bad", None)


def _same(stored: str, data: str) -> bool:
    return bool(json.loads(stored or "{}") == json.loads(data))
