"""`craniux doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from craniux.errors import CraniuxError

from ..completion import session_names
from ..terminal import JsonOption, SetOption, parse_changes, printable, show


def doctor(
    session: Annotated[
        str, typer.Argument(help="Also ask the hosts of this session file or preset.", autocompletion=session_names)
    ] = "",
    changes: SetOption = None,
    out: Annotated[Path, typer.Option(help="The folder that runs will go to.")] = Path("runs"),
    as_json: JsonOption = False,
) -> None:
    """Check this machine, and name the fix for each fault."""
    from craniux.session.config import SessionConfig
    from craniux.session.files import load_session

    from ..checkup import examine

    if changes and not session:
        raise CraniuxError("--set changes a session. Name one, as in: craniux doctor my.toml")
    config = load_session(session, parse_changes(changes)) if session else SessionConfig()
    findings = []
    for finding in examine(config, out):
        findings.append(finding)
        if not as_json:
            fix = f"\n{'':25}{finding.fix}" if finding.fix else ""
            print(printable(f"{finding.state:8}{finding.check:16} {finding.found}{fix}"), flush=True)
    healthy = all(finding.state != "problem" for finding in findings)
    if as_json:
        show({"ok": healthy, "checks": [vars(finding) for finding in findings]}, as_json)
    if not healthy:
        raise typer.Exit(1)
