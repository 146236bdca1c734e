"""One live session and one browser serve all of these tests. Every server is the test's own, on loopback."""

import http.client
import http.server
import os
import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import craniux
from craniux import CraniuxError
from craniux.guis.web.companion import WebServer
from tests.browser_support import chromium, new_page
from tests.speller_support import calibrated
from tests.support import Datagrams, eventually, free_port, need_module

need_module("aiohttp")

PLAIN_PAGE = """<!doctype html><title>Photos &amp; &lt;more&gt;</title>
<h1>An untagged page</h1>
<p><a href="#one">First link</a> <a href="http://localhost:1/">Elsewhere</a></p>
<p><button onclick="this.outerHTML = '<button>Added</button>'">Change &lt;i&gt;</button> <button disabled>Off</button>
<button hidden>Hidden</button></p><p><img alt="Cat" src="cat.svg" width=80 height=80></p>"""
WAYS_OUT = ["Back", "Dashboard", "Help"]
SPEECH = "speechSynthesis.speak = (words) => (window.spoken = words.text)"


class QuietFiles(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("web")
    for name in ("apps", "site"):
        (folder / name).mkdir()
    (folder / "apps/photos é.html").write_text(PLAIN_PAGE, encoding="utf-8")
    (folder / "apps/cat.svg").write_text(
        '<svg xmlns="http://www.w3.org/2000/svg"><circle cx="40" cy="40" r="30"/></svg>'
    )
    (folder / "apps/notes.txt").write_text("<b>Plain</b> text")
    (folder / "apps/alarming.html").write_text("<!doctype html><script>alert('Look out')</script><p>Nothing here")
    for name in ("secret.txt", "apps/.hidden"):
        (folder / name).write_text("secret")
    if os.name == "posix":
        (folder / "apps/link.html").symlink_to(folder / "secret.txt")
    site = http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietFiles, directory=folder / "site"))
    threading.Thread(target=site.serve_forever, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch, Datagrams() as device, chromium() as browser, site:
        patch.setenv("CRANIUX_HOME", str(folder / "home"))
        patch.chdir(folder)
        changes = {
            "protocol": "none",
            "acquisition.attending": False,
            "application.flash_seconds": 0.12,
            "application.gap_seconds": 0.05,
            "application.home.device": "udp",
            "application.home.port": device.port,
            "companions.web.folder": "apps",
            "companions.web.origins": f"http://127.0.0.1:{site.server_port}/",
            # A busy machine must not make the device miss its command.
            "limits.stale_seconds": 30,
            "limits.stall_seconds": 30,
        }
        with craniux.start_session("p300-web", calibrated(changes), out=folder / "runs", seed=1) as session:
            found = eventually(lambda: re.search(r"http://127\.0\.0\.1:(\d+)/(\S+)/", str(session.log())))
            url, port, token = found[0], int(found[1]), found[2]
            (folder / "site/own.html").write_text(
                f'<button data-bci>Mine</button><script src="{url}craniux.js"></script>'
            )
            yield SimpleNamespace(**locals())
        site.shutdown()


@pytest.fixture
def page(lab):
    page = new_page(lab.browser)
    page.add_init_script(SPEECH)
    yield page
    lab.session.set({"acquisition.attending": False})
    page.context.close()
    assert page.problems == []


def state_is(page, condition):
    page.wait_for_function(f"window.craniux && (({{text, notice, cue}}) => {condition})(craniux.state)", polling=100)


def notice_has(lab, words):
    return lab.session.wait_for(lambda status: words in status["results"].get("notice", ""))["results"]


def offered(page):
    return page.locator(".cover").all_text_contents()


def picture(page, name):
    if folder := os.environ.get("CRANIUX_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"web-{name}.png")


def aim(lab, name):
    """On a page without keys, the subject chooses this."""
    lab.session.set({"acquisition.route": [name], "acquisition.wants": "NOTHING", "acquisition.attending": True})


def test_from_the_dashboard_to_the_keyboard_and_a_word_that_outlives_the_browser(lab, page):
    lab.session.do("application.clear_text")
    lab.session.set({"acquisition.route": ["Keyboard"], "acquisition.wants": "HI", "acquisition.attending": True})
    page.goto(lab.url)
    page.get_by_role("link", name="Photos & <more>").wait_for()
    picture(page, "dashboard")
    page.wait_for_url("**/keyboard.html")
    state_is(page, "text === 'HI'")
    picture(page, "keyboard")
    assert page.inner_text("#text") == "HI_"
    page.click("#speak")
    assert page.evaluate("spoken") == "hi"

    # Headless Chromium never hides a tab, so it is told that it has.
    hide = "Object.defineProperty(document, 'hidden', {value: %s, configurable: true});"
    page.evaluate(hide % "true" + "document.dispatchEvent(new Event('visibilitychange'))")
    assert notice_has(lab, "tab is hidden")["text"] == "HI"
    page.evaluate(hide % "false")
    state_is(page, "notice === ''")
    page.close()
    assert notice_has(lab, "No browser shows a page")["text"] == "HI"
    again = page.context.new_page()
    again.goto(lab.url + "keyboard.html")
    again.get_by_role("button", name="delete").click(delay=500)
    state_is(again, "text === 'H'")

    run = lab.session.suspend()["run"]
    state_is(again, "notice.includes('suspended')")
    lab.session.resume()
    replayed = craniux.replay(run)
    assert replayed.difference == "" and replayed.results["text"] == "H"


def test_the_home_panel_drives_its_device(lab, page):
    aim(lab, "Fan on")
    page.goto(lab.url + "home.html")
    page.locator(".cover.lit").first.wait_for(state="attached")
    picture(page, "home")
    eventually(lambda: page.wait_for_timeout(50) or "fan on" in lab.device.texts, 120)
    assert set(lab.device.texts) == {"stop", "fan on"}


def test_an_untagged_page_is_selectable_and_its_changes_are_followed(lab, page):
    aim(lab, "Change <i>")
    page.goto(lab.url + "apps/photos é.html")
    eventually(lambda: offered(page) == ["First link", "Change <i>", "Cat", *WAYS_OUT])
    picture(page, "untagged")
    eventually(lambda: offered(page) == ["First link", "Added", "Cat", *WAYS_OUT], 120)
    page.evaluate("document.body.style.height = '3000px'")
    eventually(lambda: "Down" in offered(page))


def test_a_broken_link_a_file_and_an_alert_leave_a_way_out(lab, page):
    page.on("dialog", lambda dialog: page.problems.append(dialog.message))
    for name, words in (
        ("gone.html", "no such page"),
        ("notes.txt", "<b>Plain</b>"),
        ("alarming.html", "says: Look out"),
    ):
        page.goto(f"{lab.url}apps/{name}")
        page.get_by_text(words).wait_for()
        eventually(lambda: offered(page) == WAYS_OUT)
        picture(page, name)
    assert page.evaluate("document.compatMode") == "CSS1Compat"
    page.get_by_role("button", name="Back").click()
    page.wait_for_url("**/notes.txt")


def test_a_calibration_marks_a_key_on_the_dashboard(lab, page):
    lab.session.set({"application.calibration_cues": 1, "application.repetitions": 2})
    page.goto(lab.url)
    lab.session.do("application.calibrate")
    page.locator(".cover.cue").wait_for()
    picture(page, "calibration")
    assert len(offered(page)) == 42
    page.get_by_role("link", name="Keyboard").wait_for()
    lab.session.set({"application.repetitions": 10})


def test_a_page_of_the_labs_own_connects_only_from_an_allowed_origin(lab, page):
    page.goto(f"http://127.0.0.1:{lab.site.server_port}/own.html")
    state_is(page, "notice === ''")
    assert offered(page) == ["Mine", *WAYS_OUT]
    page.goto(f"http://localhost:{lab.site.server_port}/own.html")
    state_is(page, "notice?.startsWith('No session answers') && text === undefined")
    assert page.evaluate("url => fetch(url).then(() => 'read', () => 'refused')", lab.url + "apps.json") == "refused"


def test_a_malformed_message_closes_its_socket_and_nothing_else(lab, page):
    page.goto(lab.url + "apps.json")
    script = """([url, message]) => new Promise((done) => {
        const socket = new WebSocket(url);
        Object.assign(socket, {onopen: () => socket.send(message), onclose: (event) => done(event.code)});
    })"""
    huge = '{"type": "onset", "schedule": 1e99, "item": 0, "time": 0}'
    for message in ("not json", "[]", '{"type": "page"}', huge, "[" * 9999):
        assert page.evaluate(script, [lab.url.replace("http", "ws", 1) + "socket", message]) == 1007
    assert not [line for line in lab.session.log() if line["source"] == "web" and "Traceback" in line["text"]]


def test_a_killed_server_is_restarted_with_an_alarm_and_the_open_page_goes_on(lab):
    page = new_page(lab.browser)
    page.goto(f"{lab.url}keyboard.html")
    eventually(lambda: offered(page))
    psutil.Process(lab.session.status()["companions"]["web"]["pid"]).kill()
    lab.session.wait_for(lambda status: "The companion 'web' is down" in str(status["alarms"]))
    status = lab.session.wait_for(lambda status: status["companions"]["web"]["health"] == "good")
    assert status["companions"]["web"]["restarts"] == 1
    page.evaluate("craniux.state.text = 'stale'")
    state_is(page, "text !== 'stale'")
    lab.session.wait_for(lambda status: "companion" not in str(status["alarms"]))
    page.context.close()


def get(lab, path, **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", lab.port, timeout=60)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read()


def test_the_token_the_origin_and_the_folder_are_guarded(lab):
    base = f"/{lab.token}/"
    assert get(lab, base)[0] == get(lab, base + "apps/cat.svg")[0] == 200
    for path in ("/", "/craniux.js", base[:-2] + "/", "/%C3%A9/socket"):
        assert get(lab, path)[0] == 403
    assert get(lab, base, Origin="http://localhost:1")[0] == get(lab, base + "socket")[0] == 403
    assert get(lab, base, Host=f"other.invalid:{lab.port}")[0] == 403
    names = ["../secret.txt", "%2e%2e/secret.txt", "..%2fsecret.txt", "..%5csecret.txt", "link.html", ".hidden", "%00"]
    for name in [*names, str(lab.folder / "secret.txt"), "x" * 5000]:
        assert get(lab, f"{base}apps/{name}")[0] == 404, name
    assert get(lab, base + "..%2fsite.py")[0] == 404
    assert b"link" not in get(lab, base + "apps.json")[1]


@pytest.mark.parametrize(
    ("parameters", "complaint"),
    [
        ({"token": "short"}, "16 to 128"),
        ({"folder": "absent"}, "no folder"),
        ({"origins": ["*"]}, "is no origin"),
        ({"port": 0}, "cannot be served.*companions.web.port"),
    ],
)
def test_bad_server_settings_are_refused(lab, parameters, complaint):
    port = free_port()
    server = WebServer(**{**parameters, "port": port})
    # On a thread, since playwright has this one's event loop.
    with socket.create_server(("127.0.0.1", port)), ThreadPoolExecutor() as pool:
        refusal = pool.submit(server.run, lab.session, None, threading.Event()).exception()
    assert isinstance(refusal, CraniuxError) and re.search(complaint, str(refusal))
