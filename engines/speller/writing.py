"""What both P300 applications share: calibration, the text, the reasons to pause, and the results."""

from typing import Any

import numpy as np

from craniux import Array, Block, Output, Param, Signal, action
from craniux.numerics.evidence import bits_per_selection

from . import symbols as keys
from .editor import LOCKED, LONGEST_TEXT, OFF, Editor
from .flashing import FlashingApplication, Selection
from .keeping import Keeping
from .keyboards import USUAL_PHRASES, USUAL_ROWS, Keyboard, keyboard_of
from .language import Prediction, vocabulary_of
from .planning import next_press, situation
from .symbols import HELP, PAUSE, Symbol, next_key, same_text

_IN_A_PAUSE = (PAUSE, HELP, keys.END_CALL, keys.READING)
_ERRANDS = {keys.SPEAK: "speak", keys.COPY: "copy", keys.SAVE: "save"}
# In a pause, each key is as unlikely to be chosen by chance as on a keyboard of this many.
_KEYS_IN_A_PAUSE = 40
_ASKED = "They chose help."
_CALLING = "Calling for help. To end the call, choose {}."
_FULL = f"The text has reached its limit of {LONGEST_TEXT:,} characters. Under menu, choose clear. It stays saved."
_UNSEEN = "No display shows the flashes. Open the subject's display. The text is kept."
_NOISY = "The signal is too noisy to choose. Keep still, or check the electrodes."
_UNTRAINED = "Waiting for a calibration."
_ASLEEP = "Paused. To go on, choose {}."
# A page that loads, or a training, is over sooner, and is worth no warning.
_WARN_AFTER_SECONDS = 5.0


class WritingApplication(FlashingApplication):
    """A subclass gives `offered` and `flash`, and may add to `obstacle` and `activate`."""

    active = Param(True, "Flash and select. Otherwise the subject rests.", live=True)
    keyboard = Param(
        USUAL_ROWS,
        "Rows of keys in any script, with spaces between them. A special key stands in angle brackets, as <undo>.",
        live=True,
    )
    language = Param("none", "A language such as `en`, whose model offers words and weighs the keys; or `none`.")
    capitals: Param[bool | None] = Param(
        None, "Start with shift locked; by default if there is no language.", kind=bool | None
    )
    offered_words = Param(7, "How many words the model offers.", minimum=0, maximum=12, live=True)
    phrases = Param(USUAL_PHRASES, "Sentences that one selection writes.", live=True)
    help_after_seconds = Param(
        120.0,
        "Call for help when nothing could be chosen for this long; 0 for never.",
        unit="s",
        minimum=0,
        live=True,
        earlier=0.0,
    )
    calibration_cues = Param(8, "Number of symbols to copy in a calibration.", minimum=1, maximum=1000, live=True)
    prompt = Param("", "A text that the subject is asked to write, so that accuracy can be scored.", live=True)

    text = Output("What has been written.", plot="text")
    notice = Output("What the subject is told, such as why nothing flashes.", plot="text")
    symbols = Output("The names of the symbols, at the start of each selection.", plot="")
    task = Output("At the start of each selection: its number, keys, cue, the text and the prompt.", plot="")
    writer = Output("At the start of each selection: the keyboard's pages and state, for a simulated subject.", plot="")
    document = Output("The text, and what the companion `writing` is to do with it.", plot="", view_only=True)
    prior = Output("Each symbol's probability before any flash, if they differ.", axes=["symbol"], plot="", send=False)
    chosen = Output("The name of a symbol, in the block that selects it.", plot="text")
    calibration = Output("How far a calibration has come, from 0 to 1.", plot="")
    finished = Output("True once the prompt, or all that a simulated subject had to say, is written.", plot="")

    def preflight(self, signal: Signal) -> None:
        super().preflight(signal)
        is_locked = not self._language() if self.capitals is None else self.capitals
        self.editor, self.keeping = Editor(shift=LOCKED if is_locked else OFF), Keeping()
        # A form's field that is being filled in place of the text.
        self.field: Editor | None = None
        # Why help is being called, while it is.
        self.call, self.calls = "", 0
        self.stuck_seconds = 0.0
        self.text = self.notice = self.trouble = self.warned_of = ""
        self.cues_left = self.cues_in_all = self.unseen_running = 0
        self.notice_seconds = 0.0
        self.asleep = False
        self.signal_clean: bool | None = None
        self.reset_results()

    def configure(self) -> None:
        super().configure()
        if (typed := vars(self).pop("typed", None)) is not None:
            # A snapshot from before there was an editor.
            self.editor = Editor(self.text, typed=typed)
        self.editor.language = self._language()
        self._vocabulary = vocabulary_of(language) if (language := self._language()) else None
        letters = (self._vocabulary.common_letters, self._vocabulary.rare_letters) if self._vocabulary else ("", "")
        design = (
            self.keyboard,
            self.key_positions(),
            self.phrases,
            letters,
            self.offered_words * bool(self._vocabulary),
        )
        self._keyboards = (keyboard_of(*design), keyboard_of(*design, for_field=True))
        self._predicted: tuple[object, Prediction | None] = (None, None)

    def _language(self) -> str:
        """Without its region; empty for none."""
        language = self.language.strip().lower().replace("_", "-").partition("-")[0]
        return "" if language == "none" else language

    def key_positions(self) -> list[list[float]]:
        return []

    @property
    def in_hand(self) -> Editor:
        return self.field or self.editor

    @property
    def board(self) -> Keyboard:
        return self._keyboards[self.field is not None]

    def prediction(self) -> Prediction | None:
        editor = self.in_hand
        if not self._vocabulary or editor.page:
            return None
        if self._predicted[0] != (state := (editor.shown, self.keeping.revision)):
            are_foreign = self.phrases == USUAL_PHRASES and self._vocabulary.language != "en"
            begun, earlier = (
                editor.word_begun,
                "\n".join([*([] if are_foreign else self.phrases), self.keeping.earlier]),
            )
            before = editor.shown.removesuffix(begun)
            self._predicted = (state, Prediction(self._vocabulary, earlier, before, begun, self.board.word_count))
        return self._predicted[1]

    def words(self) -> list[str]:
        """Those on offer, as they would be written."""
        words, editor = prediction.words if (prediction := self.prediction()) else [], self.in_hand
        if self.board.has_case:
            return [editor.cased(word) for word in words]
        in_capitals = any(key.isupper() for row in self.board.pages[""] for key in row if len(key) == 1)
        return [word.upper() for word in words] if in_capitals else words

    def offered(self) -> list[Symbol]:
        """What can be chosen now."""
        raise NotImplementedError

    def obstacle(self, block: Block) -> str:
        """Why nothing can flash now, if so."""
        return str(block.get("problem") or ("" if self.cues_left or block.get("trained") else _UNTRAINED))

    def process(self, block: Block) -> None:
        self.signal_clean = block.get("clean", self.signal_clean)
        for name, value in block.inputs:
            if name in ("texts", "answer"):
                self._take_from_keeper(name, value)
        obstacle = self.obstacle(block) if self.active else ""
        if obstacle or not self.active or self.offered() != self.layout:
            self.drop_selection()
            self.layout = self.offered()
        if self.selection:
            self._go_on(self.selection, block)
        elif self.active and not obstacle:
            self._begin()
        self.keeping.pass_time(block.seconds)
        self._follow_call(obstacle or self.trouble if self.active else "", block)
        self._tell(obstacle or self.trouble if self.active else "", block)
        if self.watched:
            self.document = self.keeping.document(self.editor, self.calls if self.call else 0)
        if self.cues_left:
            self.calibration = 1 - self.cues_left / self.cues_in_all
            self.set_progress("calibrate", self.calibration)
        elif block.get("said_all") or (self.prompt and same_text(self.text, self.prompt)):
            self.finished = True

    def _take_from_keeper(self, name: str, value: Any) -> None:
        if refusal := self.keeping.take(name, value, self.editor):
            self.warn(refusal)
        elif self.editor.text != self.text:
            self.length_before += len(self.editor.text) - len(self.text)
            self.text = self.editor.text
            self.drop_selection()

    def _follow_call(self, trouble: str, block: Block) -> None:
        before, self.stuck_seconds = self.stuck_seconds, self.stuck_seconds + block.seconds if trouble else 0.0
        if before < self.help_after_seconds <= self.stuck_seconds and not self.call:
            self._set_call(f"Nothing could be chosen for {self.help_after_seconds:g} s. {trouble}")
        elif not trouble and self.call not in ("", _ASKED):
            self._set_call("")

    def _set_call(self, cause: str) -> None:
        if cause:
            self.calls += 1
            self.warn(f"The subject needs help. {cause}")
        elif self.call:
            self.event("The call for help has ended.")
        self.call = cause
        self.set_alarm(cause and f"The subject needs help. {cause} The action application.answer_call ends the call.")

    def task_resumed(self) -> None:
        self.drop_selection()

    def cut_short(self, action: str) -> None:
        self.drop_selection()
        self.cues_left, self.calibration = 0, 1.0
        self.set_progress("calibrate", 1)

    def _begin(self) -> None:
        selection = self.begin_selection(int(self.rng.integers(len(self.layout))) if self.cues_left else None)
        offered = [symbol.key for symbol in self.layout]
        # With no pause key there would be no way to go on.
        self.asleep = self.asleep and PAUSE in offered
        selection.prior = None if self.cues_left else self._prior(offered)
        self.prior = np.zeros(0) if selection.prior is None else selection.prior
        if not self.board.is_plain:
            self.writer = situation(self.in_hand, self.board.pages, self.board.has_case)
        if self.prompt and not self.asleep and not self.field:
            plain = self.board.is_plain
            selection.right = (
                next_key(self.text, self.prompt, offered) if plain else next_press(self.writer, offered, self.prompt)
            )
        self.symbols = [symbol.name for symbol in self.layout]
        self.task = {
            "selection": selection.number,
            "keys": offered,
            "cue": selection.cue,
            "text": self.in_hand.text,
            "prompt": self.prompt,
            "asleep": self.asleep,
        }

    def _prior(self, offered: list[str]) -> Array | None:
        if self.asleep:
            is_small = HELP in offered and len(offered) < _KEYS_IN_A_PAUSE
            return np.full(len(offered), 1 / _KEYS_IN_A_PAUSE) if is_small else None
        prediction = self.prediction() if keys.SPACE in offered else None
        return prediction.prior(offered, self.in_hand.space_due) if prediction else None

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
            self.conclude(selection, block)

    def conclude(self, selection: Selection, block: Block) -> None:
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
            condition="writing" if selection.cue is None else "calibration",
            first_block=block.index + 1 - round(selection.seconds / self.input_signal.block_seconds),
        )
        if selection.cue is not None:
            self.cues_left -= 1
            if not self.cues_left:
                self.calibration = 1.0
                self.set_progress("calibrate", 1)
            return
        if not self.asleep:
            self._score(selection, choice)
        awake = (*_IN_A_PAUSE, keys.UNDO) if self.call else _IN_A_PAUSE
        if choice is not None and (not self.asleep or self.layout[choice].key in awake):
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
        elif key == HELP:
            self._set_call(_ASKED)
        elif key == keys.END_CALL or (key == keys.UNDO and self.call):
            self._set_call("")
        elif key and key != keys.READING:
            self._edit(key)

    def _edit(self, key: str) -> None:
        editor, before = self.in_hand, (self.editor.text, self.editor.number)
        self.keeping.notice = ""
        if key == keys.MY_TEXT and self.field:
            self.field.insert(self.editor.text)
        else:
            editor.press(key, self.board.has_case)
        if key in _ERRANDS and self.editor.text:
            self.keeping.ask(_ERRANDS[key])
        elif key in _ERRANDS:
            self.keeping.say("There is no text yet.")
        elif len(editor.text) > LONGEST_TEXT - keys.LONGEST_NAME:
            self.keeping.say(_FULL)
        self.keeping.revision += before != (self.editor.text, self.editor.number)
        self.text = self.editor.text

    def _name_of(self, *wanted: str) -> str:
        """Of the first of these keys that is on offer, as it stands there."""
        names = {symbol.key: symbol.name for symbol in self.layout}
        return next((names[key] for key in wanted if key in names), keys.name_of(wanted[-1]))

    def _tell(self, complaint: str, block: Block) -> None:
        notice = complaint or self.keeping.notice or self.keeping.problem
        if self.asleep and not complaint:
            notice = _ASLEEP.format(self._name_of(PAUSE))
        if self.call:
            notice = (
                f"Calling for help. {complaint}"
                if complaint
                else _CALLING.format(self._name_of(keys.END_CALL, keys.UNDO))
            )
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
        field, self.field = self.field, None
        self._edit(keys.CLEAR)
        self.field, self.length_before = field, 0

    @action
    def answer_call(self) -> None:
        """End a call for help. If still nothing can be chosen, the next comes after `help_after_seconds`."""
        self.stuck_seconds = 0.0
        self._set_call("")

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
