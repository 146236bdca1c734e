"""The editor, the keyboard's pages and the language model, and the simulated subject with them."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from craniux import CraniuxError, wire
from craniux.engines.speller import editor as editing
from craniux.engines.speller import symbols as keys
from craniux.engines.speller.editor import Editor
from craniux.engines.speller.flashing import Selection
from craniux.engines.speller.keyboards import USUAL_PHRASES, USUAL_ROWS, keyboard_of
from craniux.engines.speller.language import Prediction, vocabulary_of
from craniux.engines.speller.planning import next_press, situation
from craniux.messages.inputs import OutsideMessage
from tests.speller_support import LONG_BLOCKS, calibrated, ring_of, texts_of, trials_of
from tests.support import need_module

BOARD = keyboard_of(USUAL_ROWS, [], USUAL_PHRASES, word_count=2)


def pressed(*names):
    editor = Editor()
    for name in names:
        editor.press(name, True)
    return editor


def speller_of(language="none", others=None, **changes):
    if language != "none":
        need_module("wordfreq")
    given = {"application.language": language, **{f"application.{name}": each for name, each in changes.items()}}
    ring = ring_of(calibrated({**LONG_BLOCKS, "protocol": "none", **given, **(others or {})}))
    return ring, ring.chains["application"].engine


def choose(speller, name):
    speller.press(next(each for each in speller.offered() if each.name == name))


@pytest.mark.parametrize(
    ("names", "shown"),
    [
        (["H", "I", ".", "<space>", "A", "<shift>", "B", "C"], "Hi. ABc"),
        (["<shift>", "A", "<shift>", "<shift>", "B", "C", "<shift>", "D"], "aBCd"),
        (["W", "word Well", ",", "word then", "<delete>", "S"], "Well, thens"),
        (["word Hello", "<signs>", "4", "2", "<line>", "X"], "Hello 42\nX"),
        (["O", "phrase Thank you.", "<menu>", "<word>"], "O Thank "),
        (["A", "YES", "<delete>", "B", "<clear>", "<undo>"], "Ab"),
        (["A", "B", "<undo>", "<menu>", "<redo>", "C"], "Abc"),
    ],
)
def test_what_keys_write(names, shown):
    assert pressed(*names).shown == shown


@given(st.lists(st.integers(0, 999), max_size=120))
def test_any_selections_leave_a_way_back_and_help_and_can_all_be_undone(choices):
    def state():
        return editor.shown, editor.page, editor.shift

    editor, earlier = Editor(), []
    for choice in choices:
        offered = [each.key for each in BOARD.symbols(editor.page, ["word", "Another"])]
        assert {keys.UNDO, keys.HELP, keys.PAUSE, keys.BACK if editor.page else keys.MENU} <= {*offered}
        before, steps = state(), len(editor.history)
        editor.press(offered[choice % len(offered)], True)
        if len(editor.history) > steps:
            earlier.append(before)
        else:
            assert state() == (earlier.pop() if len(editor.history) < steps else before)
    while earlier:
        editor.press(keys.UNDO, True)
        assert state() == earlier.pop()
    assert editor.shown == ""


@given(st.text("abXY 19.,?'-@\n", max_size=12), st.lists(st.integers(0, 999), max_size=6))
def test_from_wherever_wrong_selections_lead_any_text_can_be_written(wanted, mistakes):
    editor, wanted = Editor(), f"A{wanted}"
    for turn in range(400):
        offered = [each.key for each in BOARD.symbols(editor.page, [editor.cased("ab")]) if each.name]
        if editor.text == wanted and turn >= len(mistakes):
            return
        seen = situation(editor, BOARD.pages, True)
        place = mistakes[turn] % len(offered) if turn < len(mistakes) else next_press(seen, offered, wanted)
        editor.press(offered[place], True)
    pytest.fail(f"{editor.text!r} is not {wanted!r}")


def test_a_full_text_takes_no_more_and_loses_nothing():
    editor = Editor("x" * (editing.LONGEST_TEXT - 1))
    for name in ("A", "B", "phrase Thank you.", "<clear>", "<undo>"):
        editor.press(name, True)
    assert (len(editor.text), editor.text[-2:]) == (editing.LONGEST_TEXT, "xa")


@pytest.mark.parametrize(
    ("language", "begun", "word"),
    [
        ("en", "tha", "thanks"),
        ("de", "Was", "wasser"),
        ("fr", "tr", "très"),
        ("ru", "сп", "спасибо"),
        ("el", "τ", "της"),
    ],
)
def test_the_model_offers_words_and_leaves_every_key_a_chance(language, begun, word):
    need_module("wordfreq")
    vocabulary = vocabulary_of(language)
    board = keyboard_of(USUAL_ROWS, [], [], (vocabulary.common_letters, vocabulary.rare_letters), 8)
    offers = [Prediction(vocabulary, "", "", begun[:length], 8) for length in range(len(begun) + 1)]
    assert word in [each for offer in offers for each in offer.words]
    for prediction in (offers[-1], Prediction(vocabulary, "", "", "qqzx", 8)):
        offered = [each.key for each in board.symbols("", prediction.words) if each.name]
        prior = prediction.prior(offered, False)
        assert prior.sum() == pytest.approx(1) and prior.min() > 0.249 / len(offered) and prior.max() < 0.53
    typable = {key.lower() for grid in board.pages.values() for row in grid for key in row}
    assert set(vocabulary.common_letters + vocabulary.rare_letters) <= typable


def test_it_learns_the_users_own_words_from_today_and_from_earlier_texts():
    ring, speller = speller_of("en")
    for name in ("O", "K"):
        choose(speller, name)
    assert "Oksana" not in speller.words()
    texts = {"keeper": "today", "revision": 0, "texts": [], "earlier": "Please call Oksana."}
    ring.chains["application"].apply(OutsideMessage("texts", texts))
    next(iter(ring))
    speller.editor.text = "Call "
    assert "Oksana" in speller.words()
    speller.editor.text = "My Zyrtec is gone. Bring z"
    assert "Zyrtec" in speller.words()


@pytest.mark.parametrize(
    ("language", "typed", "word"), [("fr", "L ' E A", "eau"), ("tr", "I Y", "İyi"), ("en", "C A F", "Cafe")]
)
def test_words_are_offered_as_their_language_writes_them(language, typed, word):
    _, speller = speller_of(language)
    offered = []
    for name in typed.split():
        choose(speller, name)
        offered += speller.words()
    assert word in offered and (language == "en" or not {"please", "thank"} & {each.lower() for each in offered})


def test_an_unknown_language_is_refused_with_those_that_there_are():
    need_module("wordfreq")
    with pytest.raises(CraniuxError, match=r"application\.language.*'english'"):
        speller_of("english")


def test_the_model_never_chooses_against_the_flashes_or_without_them():
    _, speller = speller_of()
    prior = np.array([0.5, 0.49, 0.01])
    for evidence, choice in (([0, 0, 0], None), ([9, -9, 9.5], None), ([9, -9, 0], 0), ([-9, -9, 12], 2)):
        assert speller.choice(Selection(1, np.array(evidence, float), None, prior=prior)) == choice


def test_the_subject_needs_fewer_selections_with_the_model_and_can_write_a_name_and_a_number():
    counts, wanted = {}, "Please ask Xiv at 8."
    for language in ("none", "en"):
        ring, speller = speller_of(language, prompt=wanted, capitals=False)
        turns = []
        while not speller.finished:
            turns.append(ring.send_round(ring.read()))
        assert (speller.text, ring.results()["accuracy"]) == (wanted, 1)
        counts[language] = len(trials_of(turns))
    assert counts["none"] == len(wanted) + 2 > counts["en"] + 3


def test_at_rest_the_model_writes_nothing():
    ring, speller = speller_of("en", repetitions=4)
    ring.apply({"acquisition.attending": False})
    assert len(trials_of(islice(ring, 480))) >= 8 and speller.text == ""


def test_the_model_chooses_nothing_from_epochs_that_the_potato_rejects():
    jolted = {"acquisition.artefacts_per_minute": 600, "acquisition.electrode_kind": "none"}
    ring, speller = speller_of("en", jolted, repetitions=2)
    trials = trials_of(islice(ring, 120))
    assert len(trials) > 1 and all(each["rejected"] == each["epochs"] for each in trials) and speller.text == ""


def test_help_is_reached_in_a_pause_and_called_unasked_when_nothing_can_be_chosen():
    ring, speller = speller_of(help_after_seconds=8)
    activity, turns = ring.chains["application"].activity, iter(ring)
    ring.apply({"acquisition.chooses": ["A", "pause", "help"]})
    while not speller.call:
        next(turns)
    assert (speller.text, speller.asleep, "They chose help" in activity.alarm) == ("A", True, True)
    ring.apply({"acquisition.chooses": ["undo"]})
    while speller.call:
        next(turns)
    assert (speller.text, activity.alarm) == ("A", "")
    ring.apply({"acquisition.flat": "Pz"})
    assert (
        "needs help. Nothing could be chosen for 8 s. No signal from Pz" in texts_of(islice(turns, 50), "warning")[-1]
    )
    ring.apply({"acquisition.flat": []})
    list(islice(turns, 20))
    assert activity.alarm == ""


def test_what_nobody_carries_out_is_not_called_done():
    ring, speller = speller_of()
    ring.apply({"acquisition.attending": False})
    for name in ("A", "menu", "save"):
        choose(speller, name)
    list(islice(ring, 40))
    assert speller.notice.startswith("That was not done")


def test_the_scene_shows_the_last_lines_and_every_page():
    _, speller = speller_of("en")
    speller.editor.text = "One\nTwo\nThree\nFour\n" + "five " * 10
    for page in ("", keys.SIGNS, keys.PHRASES, keys.MENU):
        speller.editor.page = page
        shown = str(wire.unpack(wire.pack(speller.scene())))
        assert ["Two" in shown, "Three" in shown, "five _" in shown, "'help'" in shown] == [False, True, True, True]
