"""What the phone shows, as plain data. Its forms are the declarations of whichever devices are in use."""

from typing import Any

from craniux.engine import verdicts
from craniux.messages.parts import PartDescription
from craniux.messages.status import SessionStatus
from craniux.ring.watching import NO_DISPLAY

from .calibration import RENEWAL
from .devices import Catalogue
from .memory import Kept
from .rig import ENABLED, OUTPUT, PROMPTS, Rig

# The service sets these itself.
_HIDDEN = {"acquisition.compare_with_training", "processing.collect", "application.closed_loop", ENABLED}
_OUTPUT_KEY = f"application.{OUTPUT}"
_SHOWN = ("type", "help", "unit", "minimum", "maximum", "choices")


def settings_groups(rig: Rig) -> list[dict[str, Any]]:
    """Only live parameters of plain types. So a phone can change neither a port, a path nor a safe command."""
    if not (rig.input and rig.parts):
        return []
    task, *devices = rig.parts["application"]
    groups = [(rig.input.name, rig.input.title, [*rig.parts["acquisition"], *rig.parts["processing"]])]
    if rig.output:
        groups.insert(0, (rig.output.name, rig.output.title, [part for part in devices if part["id"] == OUTPUT]))
    return [
        {"owner": owner, "title": title, "fields": [field for part in parts for field in _fields(part)]}
        for owner, title, parts in [*groups, (PROMPTS, "Prompts", [task])]
    ]


def _fields(part: PartDescription) -> list[dict[str, Any]]:
    return [
        {"key": key, "name": name, "value": part["values"][name], **{each: declared[each] for each in _SHOWN}}
        for name, declared in part["parameters"].items()
        if (key := f"{part['key']}.{name}") not in _HIDDEN
        and declared["live"]
        and not declared["path"]
        and not name.endswith("_command")
        and declared["type"] in ("bool", "int", "float", "str")
    ]


def device_choices(catalogue: Catalogue, kept: Kept) -> dict[str, Any]:
    """What is plugged in, and the chosen one even while it is not."""
    return {
        side: {
            "chosen": chosen,
            "choices": [
                {"name": entry.name, "title": entry.title, "plugged": plugged}
                for entry, plugged in catalogue.entries(side).items()
                if plugged or entry.name == chosen
            ],
        }
        for side, chosen in (("input", kept.input), ("output", kept.output))
    }


def is_output_unheard(status: SessionStatus | None) -> bool:
    return bool(status and any(_OUTPUT_KEY in each for each in status["alarms"]))


def is_input_silent(status: SessionStatus | None) -> bool:
    """Also while it is stopped."""
    healths = [each["health"] for each in status["processes"].values()] if status else []
    return not status or "no signal" in (status["paused"], *healths)


def problems(rig: Rig, status: SessionStatus | None) -> list[str]:
    """The session's, with the devices called by their titles. The log has the causes."""

    def told(text: str) -> str:
        if _OUTPUT_KEY in text and rig.output:
            return f"{rig.output.title} does not answer. Check its cable, and that it is on."
        if text.startswith("The source") and rig.input and is_input_silent(status):
            return f"{rig.input.title} gives no signal. Check its cable and the antenna."
        return "The prompts wait until this page is on show." if text == NO_DISPLAY else text

    return [*dict.fromkeys(map(told, filter(None, [status["cause"], *status["alarms"]])))] if status else []


def condition(
    rig: Rig, catalogue: Catalogue, kept: Kept, status: SessionStatus | None, is_opening: bool
) -> dict[str, str]:
    """One `word` for the state, and a sentence on what to do about it."""
    plugged = {**catalogue.entries("input"), **catalogue.entries("output")}
    unplugged = [entry.title for entry in (rig.input, rig.output) if entry and not plugged.get(entry)]
    found = set(status["channels"].values() if status else ())
    if is_opening:
        word, text = "Stopped", "The hand is being opened. It then stays open until you press Start."
    elif kept.stopped:
        word, text = "Stopped", "Nothing will move until you press Start."
    elif not status:
        word, text = "Waiting", "Plug in an input, and choose it under Devices."
    elif status["state"] != "running":
        word, text = "Paused", "It starts again by itself."
    elif unplugged:
        word, text = "Waiting", f"Plug in: {', '.join(unplugged)}."
    elif RENEWAL in status["actions"]:
        word, text = "Waiting", "Rest, and do not think of moving."
    elif found & {verdicts.WEAKER, verdicts.STRONGER}:
        word, text = "Waiting", "The signal is not as it was in the calibration. Under Train, press Rest."
    elif found - {verdicts.GOOD, verdicts.UNKNOWN, verdicts.NOT_JUDGED, verdicts.EXCLUDED}:
        word, text = "Waiting", "The signal is disturbed, and nothing moves while it is lost. Check the input."
    elif is_output_unheard(status) or is_input_silent(status):
        word, text = "Waiting", "Something does not answer. Check the cables and the antenna."
    elif not rig.output:
        word, text = "Waiting", "Choose an output under Devices."
    elif "train" in rig.parts["processing"][0]["actions"] and "trained_accuracy" not in status["results"]:
        word, text = "Waiting", "Calibrate, under Train."
    elif not rig.is_enabled:
        word, text = "Waiting", "The hand moves only while this page is on show."
    elif status["alarms"]:
        word, text = "Problem", "The hand may still move. Home says what is wrong."
    else:
        word, text = "Ready", f"You are in control of: {rig.output.title}."
    return {"word": word, "text": text}
