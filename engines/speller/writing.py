"""What both P300 applications share: calibration, the text, the reasons to pause, and the results."""

from typing import Any

from craniux import Block, Output, Param, Signal, action
from craniux.numerics.evidence import bits_per_selection

from .flashing import FlashingApplication, Selection
from .symbols import CLEAR, DELETE, PAUSE, Symbol, composed, next_key, same_text, text_of

_KEYBOARD = [
    "A B C D E F",
    "G H I J K L",
    "M N O P Q R",
    "S T U V W X",
    "Y Z . , ? '",
    "<space> ! YES NO <delete> <pause>",
]
_UNSEEN = "No display shows the flashes. Open the subject's display. The text is kept."
_NOISY = "The signal is too noisy to choose. Keep still, or check the electrodes."
_UNTRAINED = "Waiting for a calibration."
_ASLEEP = "Paused. Choose pause again to go on."
# A page that loads, or a training, is over sooner, and is worth no warning.
_WARN_AFTER_SECONDS = 5.0


class WritingApplication(FlashingApplication):
    """A subclass gives `offered` and `flash`, and may add to `obstacle` and `activate`."""

    active = Param(True, "Flash and select. Otherwise the subject rests.", live=True)
    keyboard = Param(
        _KEYBOARD,
        "Rows of keys in any script, with spaces between them. Special: <space> <delete> <clear> <pause>.",
        live=True,
    )
    calibration_cues = Param(8, "Number of symbols to copy in a calibration.", minimum=1, maximum=1000, live=True)
    prompt = Param("", "A text that the subject is asked to write, so that accuracy can be scored.", live=True)

    text = Output("What has been written.", plot="text")
    notice = Output("What the subject is told, such as why nothing flashes.", plot="text")
    symbols = Output("The names of the symbols, at the start of each selection.", plot="")
    task = Output("At the start of each selection: its number, keys, cue, the text and the prompt.", plot="")
    chosen = Output("The name of a symbol, in the block that selects it.", plot="text")
    calibration = Output("How far a calibration has come, from 0 to 1.", plot="")
    finished = Output("True once the prompt, or all that a simulated subject had to say, is written.", plot="")

    def preflight(self, signal: Signal) -> None:
        super().preflight(signal)
        self.typed: list[str] = []
        self.text = self.notice = self.trouble = self.warned_of = ""
        self.cues_left = self.cues_in_all = self.unseen_running = 0
        self.notice_seconds = 0.0
        self.asleep = False
        self.signal_clean: bool | None = None
        self.reset_results()

    def offered(self) -> list[Symbol]:
        """What can be chosen now."""
        raise NotImplementedError

    def obstacle(self, block: Block) -> str:
        """Why nothing can flash now, if so."""
        return str(block.get("problem") or ("" if self.cues_left or block.get("trained") else _UNTRAINED))

    def process(self, block: Block) -> None:
        self.signal_clean = block.get("clean", self.signal_clean)
        obstacle = self.obstacle(block) if self.active else ""
        if obstacle or not self.active or self.offered() != self.layout:
            self.drop_selection()
            self.layout = self.offered()
        if self.selection:
            self._go_on(self.selection, block)
        elif self.active and not obstacle:
            self._begin()
        self._tell(obstacle or self.trouble if self.active else "", block)
        if self.cues_left:
            self.calibration = 1 - self.cues_left / self.cues_in_all
            self.set_progress("calibrate", self.calibration)
        elif block.get("said_all") or (self.prompt and same_text(self.text, self.prompt)):
            self.finished = True

    def task_resumed(self) -> None:
        self.drop_selection()

    def cut_short(self, action: str) -> None:
        self.drop_selection()
        self.cues_left, self.calibration = 0, 1.0
        self.set_progress("calibrate", 1)

    def _begin(self) -> None:
        selection = self.begin_selection(int(self.rng.integers(len(self.layout))) if self.cues_left else None)
        keys = [symbol.key for symbol in self.layout]
        # With no pause key there would be no way to go on.
        self.asleep = self.asleep and PAUSE in keys
        if self.prompt and not self.asleep:
            selection.right = next_key(self.text, self.prompt, keys)
        self.symbols = [symbol.name for symbol in self.layout]
        self.task = {
            "selection": selection.number,
            "keys": keys,
            "cue": selection.cue,
            "text": self.text,
            "prompt": self.prompt,
            "asleep": self.asleep,
        }

    def _go_on(self, selection: Selection, block: Block) -> None:
        # Only a simulated subject says what it means to choose.
        number, symbol = block.get("intended", (0, 0))
        if number == selection.number:
            selection.right = int(symbol)
        state = self.follow_selection(selection, block)
        if selection.judged and self.unseen_running:
            self.unseen_running, self.trouble = 0, ""
        if state == "unseen":
            self.drop_selection()
            # Once is what a suspend does.
            self.unseen_running += 1
            self.trouble = _UNSEEN if self.unseen_running > 1 else ""
        # The command of an invalid block would not be sent.
        elif state == "ended" and not block.invalid:
            self.drop_selection()
            self._conclude(selection)

    def _conclude(self, selection: Selection) -> None:
        choice = self.choice(selection) if selection.cue is None else None
        right = selection.right if selection.cue is None else selection.cue
        self.trouble = _NOISY if choice is None and 2 * selection.rejected > selection.judged else ""
        self.end_trial(
            selection=selection.number,
            calibration=selection.cue is not None,
            chosen="" if choice is None else self.layout[choice].name,
            wanted="" if right is None else self.layout[right].name,
            epochs=selection.judged,
            rejected=selection.rejected,
            seconds=selection.seconds,
        )
        if selection.cue is not None:
            self.cues_left -= 1
            if not self.cues_left:
                self.calibration = 1.0
                self.set_progress("calibrate", 1)
            return
        if not self.asleep:
            self._score(selection, choice)
        if choice is not None and (not self.asleep or self.layout[choice].key == PAUSE):
            self.activate(choice)

    def _score(self, selection: Selection, choice: int | None) -> None:
        self.writing_seconds += selection.seconds
        self.selections += choice is not None
        self.blanks += choice is None
        if choice is not None and selection.right is not None:
            self.scored += 1
            self.hits += choice == selection.right
            self.offered_total += len(self.layout)

    def activate(self, choice: int) -> None:
        """Do what the chosen symbol stands for."""
        self.press(self.layout[choice])

    def press(self, symbol: Symbol) -> None:
        key, self.chosen = symbol.key, symbol.name
        if key == PAUSE:
            self.asleep = not self.asleep
        elif key:
            self._write([] if key == CLEAR else self.typed[:-1] if key == DELETE else [*self.typed, text_of(key)])

    def _write(self, typed: list[str]) -> None:
        self.typed, self.text = typed, composed("".join(typed))

    def _tell(self, complaint: str, block: Block) -> None:
        notice = complaint or (_ASLEEP if self.asleep else "")
        if not self.active:
            notice = "Rest: keep still, with your eyes open."
        elif self.cues_left and not complaint:
            notice = "Count the flashes of the marked symbol."
        if notice != self.notice:
            self.notice, self.notice_seconds, self.warned_of = notice, 0.0, ""
        self.notice_seconds += block.seconds
        if complaint and self.notice_seconds > _WARN_AFTER_SECONDS and complaint != self.warned_of:
            self.warned_of = complaint
            self.warn(f"Paused. {complaint}")

    @action
    def calibrate(self) -> None:
        """Have the subject copy `calibration_cues` marked symbols. Call the decoder's `calibrate` with it."""
        self.drop_selection()
        self.cues_left = self.cues_in_all = self.calibration_cues
        self.set_progress("calibrate", 0)

    @action
    def clear_text(self) -> None:
        """Start a new text. The run keeps the old one."""
        self.drop_selection()
        self._write([])
        self.length_before = 0

    @action
    def reset_results(self) -> None:
        """Count the results from here on."""
        self.selections = self.blanks = self.scored = self.hits = self.offered_total = 0
        self.writing_seconds = 0.0
        self.length_before = len(self.text)

    def results(self) -> dict[str, Any]:
        minutes = self.writing_seconds / 60
        accuracy = self.hits / self.scored if self.scored else None
        bits = None if accuracy is None else bits_per_selection(round(self.offered_total / self.scored), accuracy)
        return {
            "text": self.text,
            "notice": self.notice,
            "selections": self.selections,
            "no_selections": self.blanks,
            "accuracy": accuracy,
            "characters_per_minute": max(0, len(self.text) - self.length_before) / minutes if minutes else None,
            "bits_per_minute": None if bits is None else bits * self.selections / minutes,
            "flashes": self.shown_flashes,
            "late_flashes": self.late_flashes,
            "missed_flashes": self.missed_flashes,
        }
