import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from craniux import CraniuxError, Param
from craniux.engine import registry
from craniux.guis.forms import Form, as_text, reveal
from craniux.guis.launching.draft import Draft
from craniux.guis.launching.setup import SetupPage
from craniux.guis.link import Worker
from craniux.session.files import load_session, save_session
from tests.guis.qt_support import APP, Qt, QtCore, QTest, QtGui, QtWidgets, choose, click, screenshot, type_into, until
from tests.support import write

NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
KINDS = {
    float: NUMBERS,
    int: st.integers(-(2**62), 2**62),
    str: st.text(),
    list[str]: st.lists(st.text() | st.sampled_from(["none", "a,b", "[x]", " C3", "1"])),
    list[float]: st.lists(NUMBERS),
    list[list[float]]: st.lists(st.lists(NUMBERS)),
    dict[str, list[str]]: st.dictionaries(st.text(), st.lists(st.text())),
    float | None: st.none() | NUMBERS,
}


@pytest.mark.parametrize("kind", KINDS, ids=str)
@given(data=st.data())
def test_a_field_shows_text_that_reads_back_as_the_same_value(kind, data):
    value = data.draw(KINDS[kind])
    assert Param(None, "", kind=kind).validate(as_text(value)) == value


@pytest.mark.parametrize("kind", registry.COMPONENT_KINDS)
def test_every_installed_part_has_a_form_that_holds_its_defaults(kind):
    for name in registry.installed(kind):
        declared, entered = registry.load(kind, name).declared_parameters, {}
        form = Form({key: each.describe() for key, each in declared.items()}, entered.__setitem__)
        form.show_values({key: each.default for key, each in declared.items()})
        for key, field in form.fields.items():
            if isinstance(field.editor, QtWidgets.QLineEdit):
                field.editor.setModified(True)
                field.editor.commit()
                assert declared[key].validate(entered[key]) == declared[key].validate(declared[key].default), name
            assert field.editor.toolTip()


def test_half_typed_text_never_reaches_a_live_engine():
    entered = []
    form = Form({"gain": Param(1.0, "Gain.", live=True).describe()}, lambda *given: entered.append(given))
    editor = form.fields["gain"].editor
    form.show_values({"gain": 1.0})
    editor.end(False)
    QTest.keyClicks(editor, "00")
    form.show_values({"gain": 2.0})
    assert editor.text() == "100"
    APP.sendEvent(editor, QtGui.QFocusEvent(QtCore.QEvent.Type.FocusOut, Qt.FocusReason.MouseFocusReason))
    assert (editor.text(), entered) == ("2", [])


def test_a_call_that_hangs_does_not_hold_the_window_up():
    worker, release, answers = Worker(), threading.Event(), []
    worker.run(release.wait, lambda _: answers.append(threading.current_thread()))
    QtCore.QTimer.singleShot(10, release.set)
    assert until(lambda: answers) == [threading.main_thread()]
    worker.close()


@pytest.fixture
def page():
    started = []
    made = SetupPage(Draft(), started.append)
    made.started = started
    made.resize(1180, 720)
    made.show()
    settled(made)
    yield made
    made.close_workers()
    made.close()


def settled(page):
    until(lambda: not page.worker.pending)
    APP.processEvents()


def test_what_is_chosen_is_saved_and_opens_again(page, monkeypatch):
    monkeypatch.setattr(QtWidgets.QFileDialog, "getSaveFileName", lambda *given: (str(Path("my study").absolute()), ""))
    type_into(page.fields["subject"].editor, "P07")
    type_into(page.fields["processing.gain"].editor, "3")
    reveal(page.fields["acquisition.host"].editor)
    type_into(page.fields["acquisition.host"].editor, "amplifier:7500")
    choose(page.fields["companions.windows.monitor"].editor, "Fills monitor 1")
    for act in (
        lambda: choose(page.editors["processing"].engine, "ole"),
        lambda: choose(page.editors["processing"].adder, "smoothing"),
        lambda: choose(page.editors["processing"].adder, "smoothing"),
        lambda: click(page.editors["processing"].buttons["smoothing", "Move earlier"]),
        lambda: click(page.editors["acquisition"].buttons["ar-spectrum", "Remove"]),
        lambda: choose(page.editors["application"].adder, "udp"),
    ):
        act()
        settled(page)
    page.tabs.setCurrentWidget(protocol := page.protocol)
    click(protocol.boxes["training"])
    for step, act in (("control", "Copy"), ("control-2", "Move earlier"), ("baseline", "Remove")):
        until(protocol.buttons[step, act].isVisible)
        click(protocol.buttons[step, act])
    until(page.fields["protocol.control-2.name"].editor.isVisible)
    for key, text in (("control-2.name", "warm-up"), ("warm-up.trials", "4"), ("warm-up.instructions", "Have a go.")):
        type_into(page.fields[f"protocol.{key}"].editor, text)
    click(protocol.endless)
    click(page.save_button)
    until(lambda: "Saved" in page.note.text())
    saved = load_session("my study.toml")
    processing = saved.roles["processing"]
    assert (saved.about.subject, saved.hosts["acquisition"]) == ("P07", "amplifier:7500")
    assert (processing.engine, list(processing.stages)) == ("ole", ["smoothing", "zscore", "smoothing-2"])
    assert (
        processing.engines["population-vector"].parameters == {"gain": 3}
        and "gain" not in processing.parts[""].parameters
    )
    assert [*saved.roles["acquisition"].stages] == ["mains-filter"] and list(saved.roles["application"].devices) == [
        "udp"
    ]
    assert [(step.name, step.skip, step.trials, step.until) for step in saved.protocol] == [
        ("training", True, 16, ""),
        ("fitting", False, 0, ""),
        ("warm-up", False, 4, ""),
        ("control", False, 24, "stop"),
    ]
    assert saved.protocol[2].instructions == "Have a go." and saved.protocol[2].set == saved.protocol[3].set
    assert saved.companions["windows"].parameters == {"monitor": 1}
    assert page.source.currentText() == "my study.toml" and page.fields["subject"].editor.text() == "P07"


def test_a_wrong_field_says_why_and_holds_the_start_back(page):
    for key, wrong, cause in (("session", "two", "integer"), ("application.assist", "7", "from 0 to 1")):
        field = page.fields[key]
        type_into(field.editor, wrong)
        click(page.start_button)
        assert cause in field.problem.text() and field.problem.isVisible() and not page.started
        type_into(field.editor, "1")
        assert not field.problem.isVisible()
    click(page.start_button)
    assert page.started[0].config().roles["application"].parts[""].parameters["assist"] == 1


def test_a_refused_load_holds_the_start_back(page):
    field = page.fields["processing.load"]
    reveal(field.editor)
    field.editor.insert("no-such-decoder.json")
    for _ in range(2):
        click(page.start_button)
        settled(page)
        assert "Cannot read" in field.problem.text() and not page.started
    type_into(field.editor, "")
    click(page.start_button)
    assert until(lambda: page.started)[0].config().roles["processing"].loaded is None


def test_the_subject_and_the_amplifier_outlast_a_change_of_preset(page):
    page.open(str(write("lab.toml", 'extends = "udp"\nsubject = "P07"\n[acquisition]\nport = 6001')))
    settled(page)
    choose(page.source, "move-idle")
    settled(page)
    source = page.config.roles["acquisition"]
    assert (page.config.about.subject, source.engine, source.parts[""].parameters) == ("P07", "udp", {"port": 6001})
    page.tabs.setCurrentWidget(page.protocol)
    click(page.protocol.boxes["training"])
    click(page.start_button)
    save_session(page.started[0].to_save(), Path("lab.toml"))
    assert load_session("lab.toml").protocol[0].skip
    assert load_session("lab.toml", {"protocol": "fitting,use"}).protocol[0].on_failure == "stop"


def test_what_would_not_open_again_is_not_saved():
    before = write("lab.toml", 'extends = "move-idle"').read_text()
    config = load_session("lab.toml")
    del config.protocol[0]
    with pytest.raises(CraniuxError, match=r"would not open again.*on_failure"):
        save_session(config, Path("lab.toml"))
    assert [path.read_text() for path in Path().iterdir()] == [before]


def test_the_chosen_item_of_a_list_can_be_read(page):
    page.source.showPopup()
    view = page.source.view()
    box = view.visualRect(view.currentIndex())
    row = screenshot(view.viewport(), "list")[box.top() + 2 : box.bottom() - 1, box.left() : box.right()].mean(axis=2)
    page.source.hidePopup()
    assert row.max() > 200 and np.median(row) < 100


def test_a_broken_session_file_leaves_the_page_as_it_was(page):
    type_into(page.fields["subject"].editor, "P07")
    page.open(str(write("broken.toml", "subject = ")))
    settled(page)
    assert "not valid TOML" in page.problem.text()
    assert (page.source.currentText(), page.config.about.subject) == ("center-out", "P07")
