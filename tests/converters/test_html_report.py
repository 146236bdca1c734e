import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import craniux
from craniux.converters.bench import lengthened
from craniux.converters.report import course, labels, responses, task
from craniux.converters.report.page import to_html
from craniux.launcher.exporting import Batch
from craniux.recording.course import courses
from craniux.recording.remarks import add_remark
from craniux.recording.run import Event
from tests.browser_support import chromium, new_page
from tests.support import cli


def test_the_page_is_whole_by_itself_and_text_stays_text(center_out_run, awkward):
    cli("report", center_out_run.runs[0], "-o", "cursor.html")
    to_html(awkward, Path("awkward.html"), lambda count: None)
    with chromium() as browser:
        page, asked = new_page(browser), []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(Path("cursor.html").absolute().as_uri())
        drawn = page.eval_on_selector_all("img", "all => all.filter(each => each.naturalWidth).map(each => each.alt)")
        assert drawn == ["Trajectories", "Trial by trial", "Time and frequency", "Course", "Tuning", "Loop time"]
        text = page.inner_text("body")
        assert re.search(r"trials\s+24\s+success rate\s+(100|9[\d.]+)%\s+time to target\s+[\d.]+ s", text)
        assert re.search(r"application.assist\s+1\s+0", text)
        page.goto(Path("awkward.html").absolute().as_uri())
        assert "<b>hit rate</b>" in page.inner_text("body")
        assert page.locator("script, b, .alarm").count() == 0
    assert [url.rpartition("/")[2] for url in asked if not url.startswith("data:")] == ["cursor.html", "awkward.html"]


def test_the_charts_show_the_data(center_out_run):
    with craniux.open_run(center_out_run.runs[0]) as run:
        trials = run.trials()
        found = responses.power_responses(run, responses.find_conditions(run, trials))
        paths = [line.get_xydata() for line in task.trajectories(run, trials).figure.axes[0].lines]
    reached = [np.linalg.norm(path[-1] - target) <= 0.16 for path, target in zip(paths, trials["target"], strict=True)]
    assert reached == trials["hit"].tolist()
    # The simulator spreads its channels' preferred directions evenly, and modulates only 70 to 120 Hz.
    preferred = np.exp(2j * np.pi * found.channel / 32)
    alignment = [(complex(*target) / preferred).real for target in found.counts]
    late = found.decibels[..., found.times > 0.4].mean(axis=2)
    gamma, low = (late[:, np.abs(found.frequencies - hertz) < 20].mean(axis=1) for hertz in (95, 30))
    assert np.corrcoef(alignment, gamma)[0, 1] > 0.9
    assert np.ptp(low) < np.ptp(gamma) / 3


def test_quick_stimuli_give_evoked_responses(awkward, monkeypatch):
    onsets = range(50, 750, 100)
    events = [Event(0, each, 0, "stimulus", "", "target" if each % 200 == 50 else "other", {}) for each in onsets]
    with h5py.File(shutil.copy(awkward.path, "evoked.h5"), "r+") as file:
        rows = np.random.default_rng(0).normal(0, 20, (1000, 5))
        for onset in onsets[::2]:
            rows[onset + 50 : onset + 101, 2] += 500 * np.hanning(51)
        file["acquisition/raw"][:] = rows
    with craniux.open_run("evoked.h5") as run:
        monkeypatch.setattr(run, "events", lambda *kinds: events)
        axes = responses.evoked(run, responses.find_conditions(run, {})).figure.axes[0]
    times, target = axes.lines[1].get_data()
    assert axes.get_title() == awkward.channels[2]
    assert (times[target.argmax()], target.max()) == pytest.approx((0.3, 1000), rel=0.1)


def test_a_chart_says_which_conditions_it_leaves_out(awkward, monkeypatch):
    events = [Event(0, 50 + 25 * each, 0, "stimulus", "", f"kind {each % 14:02}", {}) for each in range(26)]
    monkeypatch.setattr(awkward, "events", lambda *kinds: events)
    chart = responses.evoked(awkward, responses.find_conditions(awkward, {}))
    assert "It leaves out 2 of 14 conditions: kind 12, kind 13." in chart.caption
    assert chart.figure.axes[0].get_ylabel() == "amplitude (µV)"


@pytest.mark.parametrize(
    ("name", "value", "shown"),
    [
        ("false_starts_per_minute", 1.444, ("false starts", "1.44 per minute")),
        ("time_on_at_rest", 0.05, ("time switched on at rest", "5%")),
        ("by_class", {"left": 0.5}, ("accuracy by class", {"left": "50%"})),
        ("my_reaction_ms", 2500.0, ("my reaction", "2500 ms")),
        ("my_accuracy", 85.0, ("my accuracy", 85.0)),
        ("trials", 3, ("trials", 3)),
    ],
)
def test_a_result_has_plain_words_and_its_unit(name, value, shown):
    assert (labels.words(name), labels.with_unit(name, value)) == shown


def test_a_folder_shows_a_subjects_course_over_days(center_out_run):
    days = {"b": ("2026-03-01", 0.25), "a": ("2026-03-09", 0.75), "c": ("2026-03-02", 0.0)}
    Path("runs").mkdir()
    for name, (date, rate) in days.items():
        with h5py.File(shutil.copy(center_out_run.runs[0], f"runs/{name}.h5"), "r+") as file:
            file.attrs.update(
                subject="<i>Ann", start_time=f"{date}T10:00:00+01:00", results=f'{{"success_rate": {rate}}}'
            )
    add_remark(Path("runs/c.h5"), "bad", "asleep")
    Path("runs/text.h5").write_text("no")
    shutil.copy("runs/a.h5", "runs/a - Copy.h5")
    Path("runs/._a.h5").write_text("no")
    done = cli("info", "runs", code=2)
    assert "a copy of a.h5" in done.stdout.splitlines()[4] and "._a" not in done.stderr
    assert [line.split()[2::6] for line in done.stdout.splitlines()[1:4]] == [["1", "0.25"], ["2", "0"], ["9", "0.75"]]
    assert "marked as bad: asleep" in done.stdout and "text.h5 is not a Craniux run" in done.stderr
    (batch := Batch("html")).write_courses(["runs"])
    page = Path(batch.courses["<i>Ann"]).read_text("utf-8")
    assert re.findall(r"<td>40</td><td>(.*?)</td>", page) == ["0.25", "0", "0.75"] and "<i>" not in page
    (runs,) = courses(Path("runs").glob("?.h5"))[0].values()
    assert course._chart("task", runs, ["success_rate"]).figure.axes[0].lines[-1].get_xydata().tolist() == [
        [1, 0.25],
        [9, 0.75],
    ]


@pytest.mark.parametrize("to", ["html", "mat", "csv"])
def test_a_run_without_a_block_is_exported(awkward_path, to):
    with h5py.File(shutil.copy(awkward_path, "empty.h5"), "r+") as file:
        for role in ("acquisition", "processing", "application"):
            file[role]["sampled"].clear()
            for dataset in file[role]["blocks"].values():
                dataset.resize(0, axis=0)
        for dataset in (file["acquisition/raw"], *file["timing"].values(), *file["events"].values()):
            dataset.resize(0, axis=0)
        file.attrs.update(complete=0, recovered=1)
    batch = Batch(to)
    batch.run(["empty.h5"])
    assert not batch.failed
    if to == "html":
        (alarm,) = re.findall('class="alarm">([^<]*)', Path("empty.html").read_text("utf-8"))
        assert "was recovered" in alarm


def test_the_bench_makes_a_true_long_run(awkward):
    with craniux.open_run(lengthened(awkward.path, Path("long.h5"), 0.75)) as long:
        copies = len(long.raw) // 1000
        assert copies > 16
        np.testing.assert_array_equal(long.raw, np.tile(awkward.raw, (copies, 1)))
        np.testing.assert_allclose(long.trials()["start_time"], np.arange(4 * copies) + 0.5)
        np.testing.assert_allclose(long["processing.cube"].times, np.arange(1, 40 * copies + 1) / 10)
