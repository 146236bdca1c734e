"""The system's own programs that speak and that copy. A text goes to their standard input, never into a command."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress

from craniux import CraniuxError

# A voice that is still going after this long has not failed to start.
_SECONDS_TO_FAIL = 1.5
_NEAREST_VOICE = {"sh": "hr", "fil": "id"}
_POWERSHELL = ["powershell", "-NoProfile", "-Command"]
_READ_INPUT = "[Console]::InputEncoding = [Text.Encoding]::UTF8; $text = [Console]::In.ReadToEnd(); "


def speaker(language: str) -> list[str]:
    """Empty if there is none."""
    if sys.platform == "win32":
        voice = "Add-Type -AssemblyName System.Speech; (New-Object Speech.Synthesis.SpeechSynthesizer).Speak($text)"
        return [*_POWERSHELL, _READ_INPUT + voice]
    found = next(filter(shutil.which, ("espeak-ng", "espeak") if sys.platform == "linux" else ("say",)), "")
    if found in ("", "say"):
        return [found] if found else []
    voice = ["-v", _NEAREST_VOICE.get(language, language)]
    has_voice = language and not subprocess.run([found, "-q", *voice, " "], capture_output=True).returncode
    return [found, "--stdin", "-b", "1", *(voice if has_voice else [])]


def copier() -> list[str]:
    if sys.platform == "win32":
        return [*_POWERSHELL, _READ_INPUT + "Set-Clipboard $text"]
    programs = [["pbcopy"], *[["wl-copy"]] * ("WAYLAND_DISPLAY" in os.environ), ["xclip", "-selection", "clipboard"]]
    return next((each for each in programs if shutil.which(each[0])), [])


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
