"""All that a program written against Craniux can name. To add the new ones: python -m tests.public_names"""

import importlib
import inspect
from importlib import metadata
from pathlib import Path

import typer

import craniux
from craniux.engine import registry
from craniux.launcher.cli import build_app
from craniux.session.config import SessionConfig

LISTED = Path(__file__).with_suffix(".txt")
BESIDE_THE_TOP = {
    "craniux.scene": "Shape circle rectangle line text picture flicker Stimulus "
    "WHITE GREY DARK BLUE ORANGE GREEN RED YELLOW",
    "craniux.readers.recording": "open_recording ReadOptions Recording",
    "craniux.readers.weights": "read_weights find_features",
    "craniux.guis.panel": "Panel",
    "craniux.numerics.windows": "SlidingWindow",
    "craniux.numerics.filters": "band_sections filter_sections steady_state",
    "craniux.numerics.riemann": "shrink power tangent_vectors",
    "craniux.engines.sources.scalp": "ScalpSource",
}


def names_of(name, thing):
    yield name
    if inspect.isclass(thing):
        members = {
            key: each for base in thing.__mro__ if "craniux" in base.__module__ for key, each in vars(base).items()
        }
        for key, member in {**getattr(thing, "__dataclass_fields__", {}), **members}.items():
            if key == "__init__":
                yield from list(names_of(name, member))[1:]
            elif key[0] != "_":
                yield from names_of(f"{name}.{key}", member)
    elif inspect.isfunction(thing):
        arguments = [each for each in inspect.signature(thing).parameters if each != "self"]
        yield from (f"{name}({place}: {each})" for place, each in enumerate(arguments))


def python_names():
    modules = {"craniux": craniux.__all__, **{key: names.split() for key, names in BESIDE_THE_TOP.items()}}
    modules["craniux.toolkit"] = importlib.import_module("craniux.toolkit").__all__
    for module, names in modules.items():
        for name in names:
            yield from names_of(f"{module}.{name}", getattr(importlib.import_module(module), name))


def flags(command, words):
    yield words
    yield from (
        f"{words} {flag}" for each in command.params for flag in (*each.opts, *each.secondary_opts) if flag[0] == "-"
    )
    for name, each in getattr(command, "commands", {}).items():
        yield from flags(each, f"{words} {name}")


def engines():
    points = metadata.distribution("craniux").entry_points
    yield from (f"{point.group}: {point.name}" for point in points if point.group.startswith("craniux."))
    for kind in registry.COMPONENT_KINDS:
        for name in registry.installed(kind):
            described = registry.load(kind, name).describe()
            for section in ("parameters", "outputs", "models", "actions"):
                yield from (f"{kind} {name} {section}: {each}" for each in described[section])


def session_keys():
    config = SessionConfig()
    tables = {
        name: type(getattr(config, name)) for name in ("about", "limits", "network", "realtime", "recorder", "evaluate")
    }
    tables["protocol"] = inspect.get_annotations(SessionConfig)["protocol"].__args__[0]
    return [f"session {name}: {key}" for name, table in tables.items() for key in table.model_fields]


def present():
    return {*python_names(), *flags(typer.main.get_command(build_app([])), "$ craniux"), *engines(), *session_keys()}


def listed():
    """A line has a start, and after a tab the ends that it takes, since many names share a start."""
    rows = [line.split("\t") for line in LISTED.read_text(encoding="utf-8").splitlines()]
    return {start + end for start, *ends in rows for end in ends}


def write(names):
    by_start = {}
    for name in sorted(names):
        cut = name.find("(") + 1 or name.rfind(" ") + 1 or name.rfind(".") + 1
        by_start.setdefault(name[:cut], []).append(name[cut:])
    LISTED.write_text("".join("\t".join([start, *ends]) + "\n" for start, ends in by_start.items()), encoding="utf-8")


if __name__ == "__main__":
    write(listed() | present())
