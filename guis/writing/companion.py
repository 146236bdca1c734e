"""The process that does for a speller what an engine must not: it writes files, and starts other programs."""

import re
import shutil
import subprocess
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from craniux import Client, CraniuxError, Param
from craniux.messages.status import SessionStatus
from craniux.places import user_folder
from craniux.session.companions import Companion
from craniux.session.viewing import ViewSubscriber
from craniux.system import system

from . import desktop
from .folder import TextFolder, folder_name, now_as_name, save_letter, words_to_learn

_LOOK_SECONDS, _STATUS_SECONDS, _RESEND_SECONDS, _CALL_SECONDS = 0.05, 0.5, 2.0, 6.0
_UNNAMED = ("anonymous", "simulated")
_NO_VOICE = "This computer has no voice. Install espeak-ng, or set companions.writing.speak_program."


class Writing(Companion):
    """Keeps a speller's text on disk, gives it back the next day, speaks, copies and saves it, and calls for help."""

    folder = Param("", "Where the user's texts are kept; by default under the subject's name.", path=True)
    letters = Param("", "Where `save` puts a letter; by default `letters` in that folder.", path=True)
    speak_program: Param[list[str]] = Param(
        [], "A program and its arguments, which speaks its standard input; by default the system's.", kind=list[str]
    )
    call_program: Param[list[str]] = Param(
        [], "A program and its arguments, started once at each call for help, as to ring a bell.", kind=list[str]
    )
    call_words = Param("Help, please.", "What is spoken again and again during a call.")

    def run(self, client: Client, ready: Callable[[], None], ended: threading.Event) -> None:
        self._client, views = client, ViewSubscriber(client, "application")
        self._voice: subprocess.Popen[bytes] | None = None
        self._errands = ThreadPoolExecutor(1)
        self._document: dict[str, Any] = {}
        self._kept: dict[str, Any] = {}
        self._done: int | None = None
        self._problem = ""
        self._resend_at = self._call_at = self._stuck_at = 0.0
        self._last_call = 0
        for name in ("speak_program", "call_program"):
            if (command := getattr(self, name)) and not shutil.which(command[0]):
                raise CraniuxError(f"companions.writing.{name}: there is no program '{command[0]:.200}'. Name another.")
        self._take_bearings(client.status())
        try:
            # Found out now, and not when the first sentence is lost.
            if self._keeps:
                system.make_private_folder(self._texts.path / "texts")
        except OSError as error:
            raise CraniuxError(
                f"companions.writing.folder: {self._texts.path} cannot be made ({error.strerror}). Name another."
            ) from None
        if self._keeps and not self._speaker:
            print(f"WARNING A call for help will be shown, but not heard. {_NO_VOICE}", flush=True)
        if self._keeps and self._is_shared:
            print(
                f"WARNING Texts go to {self._texts.path}, but come back only to a named subject. Set `subject`.",
                flush=True,
            )
        views.follow(status := client.status())
        ready()
        status_at = 0.0
        while not ended.is_set():
            with suppress(CraniuxError):
                if time.monotonic() >= status_at:
                    status_at, status = time.monotonic() + _STATUS_SECONDS, client.status()
                    views.follow(status)
            self._follow_speller(views)
            self._follow_call(status)
            ended.wait(_LOOK_SECONDS)
        self._follow_speller(views)
        self._hush()

    def _follow_speller(self, views: ViewSubscriber) -> None:
        for view in views.take():
            self._document = view["values"].get("document", self._document)
        if self._document:
            self._keep_text()
            self._run_errands()

    def _take_bearings(self, status: SessionStatus) -> None:
        source, task = (self._client.describe(role)[0] for role in ("acquisition", "application"))
        subject = folder_name(status["subject"])
        self._texts = TextFolder(Path(self.folder) if self.folder else user_folder() / "writing" / subject)
        # A simulated subject, and one who copies a prompt, start on an empty page.
        is_trial = "intended" in source["outputs"] or bool(task["values"].get("prompt"))
        self._keeps = "document" in task["outputs"] and (bool(self.folder) or not is_trial)
        # Otherwise one patient would be shown the letter of the last.
        self._is_shared = not self.folder and subject in _UNNAMED
        language = re.match(r"[a-z]*", str(task["values"].get("language", "")).strip().lower().replace("none", ""))
        self._speaker = self.speak_program or system.speaker(language[0] if language else "")
        self._patience = float(task["values"].get("help_after_seconds", 0))

    def _send(self, name: str, value: Any) -> None:
        with suppress(CraniuxError):
            self._client.send("application", name, value)

    # The text

    def _keep_text(self) -> None:
        document, kept = self._document, self._kept
        is_behind = document["keeper"] == kept.get("keeper") and document["revision"] < kept["revision"]
        if not self._keeps or ((not document["keeper"] or is_behind) and time.monotonic() < self._resend_at):
            return
        if not document["keeper"] or is_behind:
            self._give_texts(is_behind)
        elif any(document[name] != kept.get(name) for name in ("keeper", "number", "shown")):
            self._write(document)
        else:
            self._kept = document
        if self._problem != document["problem"] and time.monotonic() >= self._resend_at:
            self._resend_at = time.monotonic() + _RESEND_SECONDS
            self._send("answer", {"number": 0, "text": self._problem})

    def _give_texts(self, is_behind: bool) -> None:
        """To a speller that has just started, or has restarted from before its last key."""
        self._resend_at, newest = time.monotonic() + _RESEND_SECONDS, [] if self._is_shared else self._texts.newest()
        earlier = words_to_learn(newest, self._document["learnt_characters"])
        for refusal in self._texts.refusals.values():
            print(f"WARNING A text is passed over. {refusal}", flush=True)
        if is_behind:
            given = {name: self._kept[name] for name in ("keeper", "revision")}
            given["texts"] = [(self._kept["number"], self._kept["shown"])]
        else:
            newest = [text for text in newest if len(text) <= self._document["longest_text"]]
            # The one before is there for whoever cleared their text last thing at night.
            before = [text for text in newest[1:] if text and not newest[0].startswith(text)][:1]
            given = {"keeper": now_as_name(), "revision": 0, "texts": list(enumerate([*before, *newest[:1]]))}
        self._send("texts", {**given, "earlier": earlier})

    def _write(self, document: dict[str, Any]) -> None:
        try:
            # A text that has only been taken up needs no second file.
            if self._kept or document["shown"] != next(iter(self._texts.newest()), ""):
                self._texts.keep(document["keeper"], document["number"], document["shown"])
            self._kept, self._problem = document, ""
        except (CraniuxError, OSError) as error:
            if not self._problem:
                print(f"ERROR The text is not being saved, but the run has it. {error}", flush=True)
            self._problem = "The text is not being saved. Ask someone to check the disk."

    # What the user asks for

    def _run_errands(self) -> None:
        requests = self._document["requests"]
        newest = requests[-1][0] if requests else 0
        # After a restart of either side, an old request is not carried out again.
        first = newest - self._document["waiting"] if self._done is None or newest < self._done else self._done
        for number, kind in requests:
            if number > first:
                self._errands.submit(self._answer, number, kind, self._document["text"])
        self._done = newest

    def _answer(self, number: int, kind: str, text: str) -> None:
        try:
            said = {"speak": self._speak, "copy": self._copy, "save": self._save}[kind](text)
        except (CraniuxError, OSError) as error:
            print(f"WARNING The user chose {kind}. {error}", flush=True)
            said = f"That was not done. {error}"
        self._send("answer", {"number": number, "text": said[:200]})

    def _speak(self, text: str) -> str:
        if not self._speaker:
            raise CraniuxError(_NO_VOICE)
        self._hush()
        # Voices spell out words in capitals.
        self._voice = desktop.give_to(self._speaker, text.lower() if text.isupper() else text)
        return "The text has gone to the voice."

    def _hush(self) -> None:
        if self._voice:
            self._voice.kill()
            self._voice.wait()

    def _copy(self, text: str) -> str:
        if not (command := system.copier()):
            raise CraniuxError("This computer has no program that copies. Install xclip or wl-clipboard.")
        desktop.give_to(command, text)
        return "The text is copied."

    def _save(self, text: str) -> str:
        folder = Path(self.letters) if self.letters else self._texts.path / "letters"
        return f"Saved as '{save_letter(folder, text).name}'."

    # A call for help

    def _follow_call(self, status: SessionStatus) -> None:
        """The speller cannot call while no block reaches it, so that is watched here."""
        now = time.monotonic()
        has_failed = status["state"] == "suspended" and bool(status["cause"])
        is_stuck = has_failed or status["paused"] in ("no signal", "no display")
        self._stuck_at = (self._stuck_at or now) if is_stuck and self._patience else 0.0
        # Whoever suspends the session by hand has come.
        call = self._document.get("call", 0)
        is_asked = call and (status["state"] == "running" or has_failed)
        if call != self._last_call:
            # Who asks again has had no answer.
            self._last_call, self._call_at = call, 0.0 if call else self._call_at
        if not (is_asked or (self._stuck_at and now - self._stuck_at >= self._patience)):
            self._call_at = 0.0
        elif now >= self._call_at:
            self._errands.submit(self._call, not self._call_at)
            self._call_at = now + _CALL_SECONDS

    def _call(self, is_first: bool) -> None:
        if is_first:
            print("WARNING Calling for help.", flush=True)
        steps: list[Callable[[], object]] = [lambda: self._speak(self.call_words)]
        steps += [lambda: desktop.give_to(self.call_program, self.call_words)] * bool(is_first and self.call_program)
        for step in steps:
            try:
                step()
            except CraniuxError as error:
                if is_first:
                    print(f"ERROR The call for help may not be heard. {error}", flush=True)
