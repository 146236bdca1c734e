"""The engine reference as Markdown, made of the declarations."""

import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

from craniux.engine import registry
from craniux.session.files import load_session

_HEADINGS = {
    "acquisition": "Acquisition",
    "stage": "Stages",
    "processing": "Processing",
    "application": "Applications",
    "device": "Devices",
    "scorer": "Scorers",
    "companion": "Companions",
}
KINDS = tuple(_HEADINGS)

_OPENING = """\
# Engine reference

This page is made of the declarations in the code, by `craniux engines --markdown > docs/engines.md`.
`craniux engines NAME` shows one entry in the terminal.

Set a parameter in the session file, or with `--set ROLE.PARAMETER=VALUE`; for a stage or device, with
`--set ROLE.ID.PARAMETER=VALUE`. A *live* one may change between any two blocks, and the others while the session is
suspended. Outputs, models and every change of a parameter are in the [run file](run-file.md).
"""


def whole_page() -> str:
    presets = [(f"`{name}`", prose(load_session(name).about.description)) for name in registry.installed("preset")]
    contents = [
        (heading, ", ".join(f"[{name}](#{_anchor(kind, name)})" for name in registry.installed(kind)))
        for kind, heading in _HEADINGS.items()
    ]
    parts = [_OPENING, table(["kind", "names"], contents), "## Presets\n", table(["preset", "what it is"], presets)]
    for kind, heading in _HEADINGS.items():
        parts.append(f"## {heading}\n")
        parts += [section(name, registry.load(kind, name).describe()) for name in registry.installed(kind)]
    return "\n".join(parts)


def _anchor(kind: str, name: str) -> str:
    return f"{name}-{kind}"


def section(name: str, described: dict[str, Any]) -> str:
    parameters = [
        (
            f"`{key}`",
            _default(each),
            prose(_allowed(each)),
            prose(each["unit"]),
            "live" * each["live"],
            prose(each["help"]),
        )
        for key, each in described["parameters"].items()
    ]
    outputs = [
        (
            f"`{key}`",
            prose(each["unit"]),
            " x ".join(each["axes"]),
            prose(each["help"]) + " Not recorded." * each["view_only"],
        )
        for key, each in described["outputs"].items()
    ]
    parts = [
        f"### {name} ({described['kind']})\n",
        prose(described["help"]) + "\n",
        table(["parameter", "default", "allowed", "unit", "", "meaning"], parameters),
        table(["output", "unit", "axes", "meaning"], outputs),
        table(["model", "holds"], [(f"`{key}`", prose(each["help"])) for key, each in described["models"].items()]),
        table(["action", "does"], [(f"`{key}`", prose(text)) for key, text in described["actions"].items()]),
    ]
    return "\n".join(filter(None, parts))


def prose(text: str) -> str:
    """Outside backticks, what Markdown would take for markup is escaped."""
    pieces = re.split(r"(`[^`]*`)", text)
    return "".join(each if odd % 2 else re.sub(r"([*<\[\]\\])", r"\\\1", each) for odd, each in enumerate(pieces))


def _default(parameter: dict[str, Any]) -> str:
    value = parameter["default"]
    return "auto" if value is None else f"`{json.dumps(value, ensure_ascii=False)}`"


def _allowed(parameter: dict[str, Any]) -> str:
    low, high = parameter["minimum"], parameter["maximum"]
    if parameter["choices"]:
        return ", ".join(f"`{json.dumps(each)}`" for each in parameter["choices"])
    kind: str = parameter["type"].replace("str", "path" if parameter["path"] else "text")
    if low is not None and high is not None:
        return f"{kind}, {low:.10g} to {high:.10g}"
    return kind + ("" if low is None else f" ≥ {low:.10g}") + ("" if high is None else f" ≤ {high:.10g}")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [
        "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in row) + " |" for row in [header, *rows]
    ]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:], ""]) if lines[1:] else ""
