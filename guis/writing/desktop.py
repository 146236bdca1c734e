"""Starts a program that speaks or copies. A text goes to their standard input, never into a command."""

import subprocess
from contextlib import suppress

from craniux import CraniuxError

# A voice that is still going after this long has not failed to start.
_SECONDS_TO_FAIL = 1.5


def give_to(command: list[str], text: str) -> "subprocess.Popen[bytes]":
    """Raises `CraniuxError` if the program does not start, or soon fails."""
    try:
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    except OSError as error:
        raise CraniuxError(f"{command[0]} does not start ({error.strerror}).") from None
    with suppress(subprocess.TimeoutExpired):
        process.communicate(text.encode(errors="replace"), _SECONDS_TO_FAIL)
    if process.returncode:
        raise CraniuxError(f"{command[0]} has failed.")
    return process
