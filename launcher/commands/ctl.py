"""`craniux ctl`: control of a live session."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from craniux.errors import listing
from craniux.text import resolve_path

from ..terminal import JsonOption, SetOption, brief, parse_changes, plain, printable, show, show_log

if TYPE_CHECKING:
    from craniux import Client

ctl = typer.Typer(no_args_is_help=True, rich_markup_mode=None)

# So that a text may begin with a minus.
_FREE_TEXT = {"ignore_unknown_options": True}

Role = Annotated[str, typer.Argument(help="acquisition, processing or application.")]


@ctl.callback()
def _find(
    context: typer.Context,
    folder: Annotated[
        Path | None, typer.Option("--dir", help="The session's --out; not needed if only one runs.")
    ] = None,
    address: Annotated[
        str, typer.Option("--at", metavar="HOST:PORT", help="A session that another host launched.")
    ] = "",
) -> None:
    """Control a live session."""
    context.obj = (folder, address)


def _client(context: typer.Context) -> "Client":
    from craniux import connect

    folder, address = context.obj
    return context.with_resource(connect(folder, address=address))


@ctl.command()
def status(context: typer.Context, as_json: JsonOption = False) -> None:
    """Show the state, the processes, the channels, the loop and the disk."""
    found = _client(context).status()
    wanted = ("pid", "host", "engine", "health", "restarts")
    processes = {
        role: brief({name: value for name, value in each.items() if name in wanted})
        for role, each in found["processes"].items()
    }
    by_verdict: dict[str, list[str]] = {}
    for name, verdict in found["channels"].items():
        by_verdict.setdefault(verdict, []).append(name)
    channels = {verdict: listing(names, 16) for verdict, names in by_verdict.items()}
    alarms: object = {str(number): text for number, text in enumerate(found["alarms"], 1)} or []
    shown = ("step", "number", "steps", "fraction", "waiting", "wait_for_me")
    protocol = {name: value for name, value in found["protocol"].items() if name in shown}
    show(
        found
        if as_json
        else {**found, "protocol": protocol, "processes": processes, "channels": channels, "alarms": alarms},
        as_json,
    )


@ctl.command("set")
def set_values(
    context: typer.Context,
    changes: Annotated[list[str], typer.Argument(metavar="KEY=VALUE...")],
    as_json: JsonOption = False,
) -> None:
    """Change parameters: all at one block, or none."""
    show(_client(context).set(parse_changes(changes)), as_json)


@ctl.command()
def get(
    context: typer.Context,
    key: Annotated[str, typer.Argument(help="A role, or the start of a key.")] = "",
    as_json: JsonOption = False,
) -> None:
    """Show the values of parameters."""
    from craniux.engine.roles import ROLES
    from craniux.errors import unknown

    client = _client(context)
    parts = [part for role in ROLES for part in client.describe(role)]
    values = {f"{part['key']}.{name}": value for part in parts for name, value in part["values"].items()}
    if not (found := {name: value for name, value in values.items() if name.startswith(key)}):
        raise unknown("key", key, values)
    show(plain(found), as_json)


@ctl.command()
def do(
    context: typer.Context,
    action: Annotated[str, typer.Argument(metavar="ROLE.ACTION")],
    arguments: Annotated[list[str] | None, typer.Argument(metavar="[NAME=VALUE]...")] = None,
    wait: Annotated[bool, typer.Option("--wait", help="Return when the action has ended.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Call an action, such as processing.train."""
    given = {name: _typed(text) for name, text in parse_changes(arguments).items()}
    show(_client(context).do(action, wait, **given), as_json)


def _typed(text: str) -> Any:
    import tomllib

    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


@ctl.command()
def suspend(context: typer.Context, as_json: JsonOption = False) -> None:
    """Stop the devices and close the run."""
    show(_client(context).suspend(), as_json)


@ctl.command()
def resume(context: typer.Context, as_json: JsonOption = False) -> None:
    """Open the next run; or in a run, go on without the subject's display."""
    show(_client(context).resume(), as_json)


@ctl.command("next")
def go_on(context: typer.Context, as_json: JsonOption = False) -> None:
    """End a wait, or go on to the protocol's next step."""
    client = _client(context)
    _show_step(client, client.next(), as_json)


@ctl.command()
def repeat(
    context: typer.Context,
    step: Annotated[str, typer.Argument(help="By default the one that began last.", show_default=False)] = "",
    afresh: Annotated[bool, typer.Option("--afresh", help="Forget the examples that it has gathered.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Start this step again, or go to another."""
    client = _client(context)
    _show_step(client, client.repeat(step, afresh), as_json)


def _show_step(client: "Client", answer: Mapping[str, object], as_json: bool) -> None:
    found = client.status()
    protocol = found["protocol"]
    ending = {"ends_after": list(found["actions"])} if protocol["ending"] else {}
    show({**answer, "step": protocol["step"], "waiting": protocol["waiting"], **ending}, as_json)


@ctl.command("wait-for-me")
def wait_for_me(
    context: typer.Context,
    off: Annotated[bool, typer.Option("--off", help="Wait only where the protocol says so.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Have the protocol wait for `next` before every step."""
    show(_client(context).wait_for_me(not off), as_json)


@ctl.command(context_settings=_FREE_TEXT)
def note(
    context: typer.Context, words: Annotated[list[str], typer.Argument(metavar="TEXT")], as_json: JsonOption = False
) -> None:
    """Record a note at the present sample."""
    show(_client(context).note(" ".join(words)), as_json)


@ctl.command(context_settings=_FREE_TEXT)
def bad(context: typer.Context, words: Annotated[list[str], typer.Argument(metavar="REASON")]) -> None:
    """Mark the open run as bad, or else the last. An empty reason takes the mark back."""
    _client(context).mark_bad(" ".join(words))


@ctl.command()
def swap(
    context: typer.Context,
    role: Role,
    engine: Annotated[str, typer.Argument(help="An engine's name, or a .py file.")],
    changes: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Replace an engine. The others keep their state."""
    show(_client(context).swap(role, engine, parse_changes(changes)), as_json)


@ctl.command()
def save(
    context: typer.Context,
    role: Annotated[str, typer.Argument(help="acquisition, processing, application or session.")],
    file: Path,
    as_json: JsonOption = False,
) -> None:
    """Write a role's parameters and trained models to a file; or the session file, with your live changes."""
    client, file = _client(context), resolve_path(str(file))
    if role != "session":
        show_log()
        client.save(role, file)
        show({"saved": file}, as_json)
        return
    for warning in client.save_session(file):
        print(f"warning: {printable(warning)}", file=sys.stderr)
    changes = {key: value for each in client.changes() for key, value in each["changes"].items()}
    show({"saved": file, "changes": changes}, as_json)


@ctl.command()
def load(context: typer.Context, role: Role, file: Path, as_json: JsonOption = False) -> None:
    """Take up what `save` wrote, or the role as a run left it."""
    show(_client(context).load(role, resolve_path(str(file))), as_json)


@ctl.command()
def log(context: typer.Context) -> None:
    """Show the newest lines that the processes of all hosts have logged."""
    for line in _client(context).log():
        print(printable(f"{line['time']} {line['level']} {line['source']}: {line['text']}"))


@ctl.command()
def stop(context: typer.Context, as_json: JsonOption = False) -> None:
    """Close the run and end the session."""
    _client(context).stop()
    show({"state": "stopped"}, as_json)
