"""A text outlives the day, a killed application and a killed companion; and it is spoken, saved and copied."""

import subprocess
import sys
from pathlib import Path

import psutil

import craniux
from craniux.guis.writing import desktop
from craniux.guis.writing.folder import TextFolder, folder_name, words_to_learn
from craniux.system import system
from tests.speller_support import calibrated
from tests.support import eventually, need_module, need_program

QUICK = {"protocol": "none", "acquisition.attending": False, "companions.writing.folder": "anna"}
LISTENER = [sys.executable, "-c", "import sys; open(sys.argv[1], 'ab').write(sys.stdin.buffer.read() + b'|')"]


class Keys:
    """Presses keys by hand, as a page does."""

    def __init__(self, session):
        self._session = session

    def __call__(self, *keys):
        for key in keys:
            page = {"id": key, "state": "visible", "elements": [{"name": "key", "x": 0, "y": 0, "key": key}]}
            self._session.send("application", "page", page)
            self._session.send("application", "press", [key, 0])

    def shows(self, **wanted):
        def is_shown(status):
            return all(words in status["results"].get(name, "") for name, words in wanted.items())

        return self._session.wait_for(is_shown, 120)["results"]


def newest():
    return next(iter(TextFolder(Path("anna")).newest()), None)


def test_a_day_and_the_next():
    need_module("wordfreq")
    Path("anna/texts").mkdir(parents=True)
    Path("anna/texts/from Notepad.txt").write_text("Dear Zoë,\r\n", "utf-16", newline="")
    changes = {
        "application.engine": "web-pages",
        "application.language": "en",
        "companions.writing.speak_program": [*LISTENER, str(Path("heard").absolute())],
        "companions.writing.call_program": [*LISTENER, str(Path("rung").absolute())],
    }
    with craniux.start_session("p300-speller", calibrated(QUICK | changes), seed=1) as session:
        press = Keys(session)
        press.shows(text="Dear Zoë,\n")
        press("H", "I", "<speak>", "<save>")
        press.shows(notice="Saved as 'letter ")
        assert [each.read_text("utf-8") for each in Path("anna/letters").iterdir()] == ["Dear Zoë,\nHi\n"]
        assert newest() == "Dear Zoë,\nHi" and Path("heard").read_text("utf-8") == "Dear Zoë,\nHi|"

        press("<help>")
        session.wait_for(lambda status: "needs help" in str(status["alarms"]))
        eventually(lambda: Path("rung").exists() and "Help, please." in Path("heard").read_text("utf-8"))
        press("<help>")
        eventually(lambda: Path("rung").read_text().count("|") == 2)
        session.do("application.answer_call")
        first = session.suspend()["run"]
        session.resume()

        for role, name, key in (("processes", "application", "!"), ("companions", "writing", "?")):
            press(key)
            eventually(lambda key=key: newest().endswith(key))
            psutil.Process(session.status()[role][name]["pid"]).kill()
            session.wait_for(lambda status, role=role, name=name: status[role][name]["restarts"] == 1)
            session.wait_for(lambda status: status["state"] == "running" and not status["alarms"], 120)
            press.shows(text=f"Hi{'!?'[: 1 + (key == '?')]}")
        press("word Yes")
        # The space that is due is kept, or tomorrow's first letter would stick to that word.
        eventually(lambda: newest().endswith("Yes "))
        press("<undo>")
        eventually(lambda: newest().endswith("?"))
        press("<clear>")
        eventually(lambda: newest() == "")
    assert len(list(Path("anna/letters").iterdir())) == 1 and Path("rung").read_text() == "Help, please.|" * 2
    assert Path("anna/texts/from Notepad.txt").read_text("utf-16") == "Dear Zoë,\n"
    assert craniux.replay(first).difference == ""

    with craniux.start_session("p300-speller", calibrated(QUICK | changes), seed=1) as session:
        press = Keys(session)
        # Until the texts have come, there is nothing to undo.
        eventually(lambda: press("<undo>") or session.status()["results"].get("text") == "Dear Zoë,\nHi!?", 120)


def test_a_sentence_is_learnt_once_and_a_bad_file_is_passed_over():
    folder = TextFolder(Path("anna"))
    for number, text in enumerate(["One. Two", "One. Two three."]):
        folder.keep("day", number, text)
    Path("anna/texts/photo.txt").write_bytes(b"\xff\xd8\xff\xe0 no text")
    assert sorted(words_to_learn(folder.newest(), 100).split("\n")) == ["One.", "Two", "Two three."]
    assert list(folder.refusals) == [Path("anna/texts/photo.txt")]


def test_no_two_subjects_share_a_folder():
    assert len({folder_name(each) for each in ("रीना", "राना", "Anna B", "Anna_B", "Anna%20B")}) == 5
    assert folder_name("../a") == "%2E%2E%2Fa"


def test_the_systems_voice_takes_the_text_as_text():
    need_program("espeak-ng")
    voice = desktop.give_to([*system.speaker("de"), "-w", "voice.wav"], "--version; Grüß dich")
    assert voice.wait(60) == 0 and Path("voice.wav").stat().st_size > 20_000
    for language in ("fil", "sh", "xx"):
        assert desktop.give_to([*system.speaker(language), "-q"], "a").wait(60) == 0


def test_a_text_is_copied(monkeypatch):
    need_program("xclip")
    with subprocess.Popen([need_program("Xvfb"), "-displayfd", "1"], stdout=subprocess.PIPE, text=True) as screen:
        try:
            monkeypatch.setenv("DISPLAY", f":{screen.stdout.readline().strip()}")
            monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
            desktop.give_to(system.copier(), "Grüß\ndich")
            pasting = ["xclip", "-selection", "clipboard", "-o"]
            eventually(lambda: subprocess.run(pasting, capture_output=True).stdout.decode() == "Grüß\ndich")
        finally:
            screen.terminate()
