"""Real widgets, clicked against a live ring."""

import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import craniux
from craniux.guis.engine_window import EngineWindow
from craniux.guis.forms import Fold
from craniux.guis.launching.host import Host
from craniux.guis.launching.window import LauncherWindow
from craniux.guis.link import Mailbox, SessionLink
from craniux.guis.window_group import WindowGroup
from tests.guis.qt_support import (
    Qt,
    QtCore,
    QTest,
    QtWidgets,
    choose,
    click,
    drag_line,
    mouse_click,
    screenshot,
    type_into,
    until,
)
from tests.support import advance, write

RESEARCHER = '''
    import numpy as np
    from craniux import Application, CraniuxError, Output, Param, action

    class Metronome(Application):
        """A researcher's engine, with no Qt in it."""

        beats = Param(0, "<b>Beats</b> in a bar.", minimum=0, maximum=9, unit="beats")
        level = Output("A number.", unit="V")
        spread = Output("Bars.", plot="bars", axes=["bin"])
        picture = Output("An image.", plot="image", axes=["row", "column"], unit="µV")
        word = Output("Text.", plot="text")

        def preflight(self, signal):
            if not self.beats:
                raise CraniuxError("Give the beats.", "beats")

        def process(self, block):
            self.level, self.spread = np.sin(block.time), np.arange(5.0)
            self.picture, self.word = np.eye(4), "<i>tick</i>"

        @action
        def jam(self):
            """Always refuses."""
            self.tension = np.ones(2)
            raise CraniuxError("It is jammed.")
'''


class LauncherHere:
    """Stands where the launcher's process would, so that the test can reach its widgets."""

    name, verdict, asked_at = "launcher", "", None

    def __init__(self, group, choice):
        self.window = LauncherWindow(lambda message: group._messages.put((self, message)), None, 0, choice)
        self._mailbox = Mailbox()

    def tell(self, message):
        self._mailbox.post(self.window.hear, message)

    def dismiss(self, deadline=None):
        pass

    finish = dismiss


@pytest.fixture
def launched(monkeypatch):
    """The launcher window, and the group of the real host that runs its sessions."""
    write("study.toml", 'extends = "center-out"\n[acquisition]\nchannels = 8\n[companions.windows]\nopen = []')
    done = threading.Event()
    host = Host(done.is_set)
    here = host.group.windows["launcher"] = LauncherHere(host.group, {"source": "study.toml", "out": "runs"})
    monkeypatch.setattr(WindowGroup, "open", lambda self, names, **setup: None)
    thread = threading.Thread(target=host.launch, args=("study.toml", Path("runs")))
    thread.start()
    here.window.open()
    here.window.resize(1180, 720)
    yield here.window, host.group
    done.set()
    thread.join()
    until(lambda: not here.window.watch)
    here.window.close()


def changes(paths, key):
    """Each value that a parameter had in the runs, in order."""
    values = []
    for path in paths:
        with craniux.open_run(path) as run:
            values += [np.asarray(each).tolist() for each in run.controls[key].values] if key in run.controls else []
    return values


def test_an_experimenter_clicks_through_a_whole_session(launched, monkeypatch):
    launcher, group = launched
    setup = launcher.setup
    until(lambda: setup.editors and setup.isEnabled())
    for name, text in (("subject", "bob"), ("age", "61"), ("sex", "m"), ("subject", "<b>ann</b>")):
        type_into(setup.fields[name].editor, text)
    assert (setup.fields["age"].editor.text(), setup.config.about.age, setup.config.about.sex) == ("", "", "")
    type_into(setup.fields["age"].editor, "34")
    type_into(setup.fields["investigators"].editor, "A, B")
    type_into(setup.fields["session"].editor, "3")
    setup.tabs.setCurrentWidget(setup.protocol)
    for box in setup.protocol.boxes.values():
        click(box)
    setup.tabs.setCurrentIndex(0)

    # What only preflight can know comes back beside its field, out of a closed fold.
    high = setup.fields["acquisition.ar-spectrum.high"]
    type_into(setup.fields["acquisition.rate"].editor, "300")
    high.editor.insert("400")
    assert not high.editor.isVisible()
    click(setup.start_button)
    until(lambda: high.problem.isVisible() and setup.isEnabled())
    assert "Nyquist" in high.problem.text()
    type_into(high.editor, "150")
    click(setup.start_button)
    watch = until(lambda: launcher.watch)
    until(lambda: watch.electrodes.reading.text() == "8 of 8 good")
    click(watch.record_button)
    until(lambda: watch.state.text() == "Recording" and "blocks" in watch.disk.reading.text())
    assert "<b>ann</b>" in watch.who.text() and "of 133 ms" in watch.loop.reading.text()
    assert all("good" in row.health.text() for row in watch.rows.values())

    with ExitStack() as stack:
        client, warnings = stack.enter_context(craniux.connect("runs")), []
        source, decoder, task = windows = [
            EngineWindow(SessionLink.to(group.session), warnings.append, role)
            for role in ("acquisition", "processing", "application")
        ]
        for window in windows:
            stack.callback(window.close)
            window.resize(1100, 560)
            window.show()
            # Fewer frames, to spare a busy machine.
            window._timer.setInterval(150)
        until(lambda: all(window.controls for window in windows))
        _baseline_and_train(client, decoder, task)
        threshold = _drag_threshold(client, decoder)
        _change_speed(client, task)
        _exclude_a_channel(client, source)
        _freeze(client, source)
        _change_while_suspended(watch, source)
        _swap_in_a_file(watch, task, monkeypatch)
        assert warnings == []

        # Closing the window asks first, and Cancel leaves all as it was.
        launcher.close()
        click(next(each for each in launcher.question.buttons() if each.text() == "Cancel"))
        assert launcher.isVisible() and client.status()["state"] == "running"
    click(watch.stop_button)
    until(lambda: setup.isVisible() and setup.isEnabled())
    runs = sorted(Path("runs").glob("*.h5"))
    assert len(runs) >= 3 and runs[0].name in setup.note.text()
    assert changes(runs[:1], "application.speed") == [0.8, 1.5, 0.6]
    assert changes(runs[:1], "processing.r2_threshold")[-1] == threshold
    assert "ch2" in str(changes(runs[:1], "acquisition.exclude")[-1])
    assert changes(runs, "acquisition.reaction_seconds")[-1] == 0.3
    assert changes(runs, "application.beats") == [4]
    with craniux.open_run(runs[0]) as run:
        assert [event.text for event in run.events("action") if event.text != "train"] == ["start_baseline"]
        assert len(run.controls["processing.model"]) == 2
        assert (run.file.attrs["subject"], run.file.attrs["session"]) == ("<b>ann</b>", 3)


def _baseline_and_train(client, decoder, task):
    fields, buttons = decoder.controls.fields, decoder.controls.buttons
    click(buttons["processing.train"].button)
    until(lambda: "examples" in decoder.controls.problem.text())
    type_into(fields["processing.zscore.baseline_seconds"].editor, "1000")
    baseline = buttons["processing.zscore.start_baseline"]
    click(baseline.button)
    until(baseline.bar.isVisible)
    type_into(fields["processing.zscore.baseline_seconds"].editor, "1")
    until(lambda: not baseline.bar.isVisible())
    type_into(fields["processing.shuffles"].editor, "50")
    type_into(task.controls.fields["application.assist"].editor, "1")
    click(fields["processing.collect"].editor)
    until(lambda: client.settings("processing")[""]["parameters"]["collect"])
    first = client.status()
    until(lambda: client.status()["trials"] >= first["trials"] + 3)
    click(buttons["processing.train"].button)
    until(lambda: decoder.panels[0].models["model"])


def _drag_threshold(client, decoder):
    tuning = decoder.panels[0]
    r2 = tuning.models["model"]["r2"]
    wanted = r2.max() * (0.3 if tuning.threshold.value() > r2.max() / 2 else 0.7)
    drag_line(tuning.threshold, wanted)
    threshold = until(lambda: client.settings("processing")[""]["parameters"]["r2_threshold"])
    assert threshold == pytest.approx(wanted, abs=0.01)
    until(lambda: decoder.controls.fields["processing.r2_threshold"].editor.text() == str(threshold))
    until(lambda: len(tuning.outputs.get("contributions", ())) == (r2 > threshold).sum())
    return threshold


def _change_speed(client, task):
    speed = task.controls.fields["application.speed"]
    type_into(speed.editor, "-1")
    until(lambda: "from 0 to 1000" in speed.problem.text() and speed.editor.text() == "0.8")
    type_into(speed.editor, "15e-1")
    until(lambda: speed.editor.text() == "1.5")
    assert not speed.problem.isVisible()
    advance(client, 3)
    client.set({"application.speed": 0.6})
    until(lambda: speed.editor.text() == "0.6")


def _exclude_a_channel(client, source):
    traces = source.panels[0].traces
    until(lambda: traces.frames)
    mouse_click(traces, QtCore.QPoint(11, round(traces.middle_of(1))))
    until(lambda: source.controls.fields["acquisition.exclude"].editor.text() == "ch2")
    assert traces.excluded == {1}


def _freeze(client, source):
    """Qt gets no turn for 20 blocks, and then skips to the present."""
    traces = source.panels[0].traces
    frames, newest = traces.frames, advance(client, 20)["block"] * 40
    until(lambda: traces.samples.end >= newest)
    assert traces.frames - frames < 8


def _change_while_suspended(watch, source):
    field = source.controls.fields["acquisition.reaction_seconds"]
    click(source.controls.findChild(Fold).toggle)
    assert not field.editor.isEnabled()
    click(watch.suspend_button)
    until(lambda: field.editor.isEnabled() and watch.record_button.isVisible())
    type_into(field.editor, "0.30")
    until(lambda: field.editor.text() == "0.3")
    assert "saved" in until(lambda: "closing" not in watch.disk.reading.text() and watch.disk.reading.text())
    QTest.keyClick(watch.focusWidget() or watch, Qt.Key.Key_Space)
    until(lambda: watch.electrodes.reading.text() == "7 of 8 good")
    assert watch.link.state == "suspended"
    click(watch.record_button)
    until(lambda: "recording run" in watch.who.text())


def _swap_in_a_file(watch, task, monkeypatch):
    path = str(write("metronome.py", RESEARCHER))
    monkeypatch.setattr(QtWidgets.QFileDialog, "getOpenFileName", lambda *given: (path, ""))
    row = watch.rows["application"]
    choose(row.engine, "From a file…")
    click(row.swap_button)
    until(lambda: row.needed and row.needed.isVisible())
    assert "Give the beats" in row.problem.text()
    screenshot(watch, "launcher-swap")
    type_into(row.needed.fields["beats"].editor, "4")
    click(row.swap_button)
    until(lambda: task.engine.text() == "metronome.py")
    views = task.panels[0].views
    until(lambda: hasattr(views["word"], "text") and len(views["level"].curves[0].yData) > 3)
    assert views["word"].text.text() == "<i>tick</i>"
    assert np.array_equal(views["picture"].view.image.image, np.eye(4))
    assert "&lt;b&gt;" in task.controls.fields["application.beats"].editor.toolTip()
    click(task.controls.buttons["application.jam"].button)
    until(lambda: "It is jammed." in task.controls.problem.text())
    screenshot(task, "researcher")
    monkeypatch.setattr(
        QtWidgets.QFileDialog, "getSaveFileName", lambda *given: (str(Path("task.json").absolute()), "")
    )
    click(task.save_button)
    until(lambda: "not whole" in task.controls.problem.text())
    assert "tension = craniux.Model(" in task.controls.problem.text() and Path("task.json").exists()
    screenshot(task, "researcher-saved")
    until(lambda: "metronome.py" in watch.log.toPlainText())
