"""The simulated subject on other people's sites, through the extension in Chromium. The sites are the test's own."""

import http.server
import os
import re
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

import craniux
from craniux.session.viewing import ViewSubscriber
from tests.browser_support import with_extension
from tests.speller_support import calibrated
from tests.support import Datagrams, eventually, need_module

need_module("aiohttp")

STRICT = "default-src 'none'; script-src 'self'; frame-src *; form-action 'self'; require-trusted-types-for 'script'"
KINDS = {".js": "text/javascript", ".txt": "text/plain", ".svg": "image/svg+xml"}
PAGES = {
    "/": """<title>Library</title><h1>Library</h1><form action=/found><label>Search for <input name=q></label>
        <p><label><input type=checkbox name=large> Large print</label>
        <p><select name=shelf aria-label=Shelf><option>Any<option>Poems</select></form>""",
    "/found": "<title>Found</title><h1>One book</h1><p><a href=http://127.0.0.1:CLOSED/book>The book</a>",
    "/many": "<title>Many</title>" + " ".join(f"<a href=/text.txt#{each}>Link {each}</a>" for each in range(600)),
    "/framed": """<title>Framed</title><iframe src=http://localhost:PORT/inner width=500 height=200></iframe>
        <script src=/panel.js></script>""",
    "/inner": """<button onclick='alert(`Pressed`)'>Inside</button>
        <button onclick='this.append(confirm(`Sure?`))'>Ask</button>""",
    "/panel.js": """const panel = document.body.appendChild(document.createElement("div"));
        panel.id = "panel"; panel.style.cssText = "height: 150px; overflow: auto";
        panel.innerText = "line\\n".repeat(99);""",
    "/restless": "<title>Restless</title><p><a href=/found>Steady</a><p id=ticker></p><script src=/ticker.js></script>",
    "/ticker.js": """let count = 0; setInterval(() => ticker.replaceChildren(Object.assign(
        document.createElement("a"), {href: "/", textContent: `News ${count++}`})), 150);""",
    "/greedy": """<title>Greedy</title><button data-bci-command="door open" data-bci-key="X">Press me</button>""",
    "/drawing.svg": "<svg xmlns='http://www.w3.org/2000/svg'><circle r='40'/></svg>",
    "/shop": """<title>Shop</title><body style='height: 200vh'><p id=row><input type=number aria-label=Count value=7>
        <p><span style='cursor: pointer' id=more>Details</span><script>more.onclick = () => open("/found")</script>
        <button style='position: fixed; bottom: 8px; right: 8px' onclick='this.remove()'>Accept</button>""",
    "/text.txt": "Only words.",
    "/again": "<meta http-equiv=refresh content=0.5><a href=/>Home</a>",
}


class Library(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append((self.path, str(self.headers)))
        path = self.path.partition("?")[0]
        text = (
            PAGES.get(path, "").replace("PORT", str(self.server.server_port)).replace("CLOSED", str(self.server.closed))
        )
        kind = KINDS.get(Path(path).suffix, "text/html")
        self.send_response(200 if text else 404)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        if path not in ("/inner", "/shop"):
            self.send_header("Content-Security-Policy", STRICT)
        self.end_headers()
        self.wfile.write((("<!doctype html>" if kind == "text/html" else "") + text).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    with (
        pytest.MonkeyPatch.context() as patch,
        Datagrams() as device,
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), Library) as server,
        # Bound and not listening, so that a link to it is broken.
        http.server.HTTPServer(("127.0.0.1", 0), Library, False) as closed,
    ):
        closed.server_bind()
        server.asked, server.closed, site = [], closed.server_port, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        patch.setenv("CRANIUX_HOME", str(folder / "home"))
        patch.chdir(folder)
        changes = {
            "protocol": "none",
            "acquisition.attending": False,
            "application.flash_seconds": 0.1,
            "application.gap_seconds": 0.05,
            "application.fewest_repetitions": 1,
            "application.home.device": "udp",
            "application.home.port": device.port,
            "companions.web.bookmarks": [f"The library {site}/"],
            "companions.web.search": f"{site}/found?q=",
            "companions.writing.folder": "anna",
            "limits.stale_seconds": 30,
            "limits.stall_seconds": 30,
        }
        with craniux.start_session("p300-web", calibrated(changes), out=folder / "runs", seed=1) as session:
            url, token = eventually(lambda: re.search(r"http://127\.0\.0\.1:\d+/(\S+)/", str(session.log()))).group(
                0, 1
            )
            with with_extension(folder / "home/browser-extension", folder / "profile") as browser:
                yield SimpleNamespace(**locals())
        server.shutdown()


class Subject:
    """Has the simulated subject choose, and follows what the session offers."""

    def __init__(self, lab):
        self.lab, self.session = lab, lab.session
        self.views = ViewSubscriber(lab.session, "application")
        self.views.follow(lab.session.status())
        self.values, self.chosen = {}, []

    def until(self, condition):
        def is_so():
            # The browser's events are served only while playwright waits.
            self.lab.browser.pages[0].wait_for_timeout(40)
            for view in self.views.take():
                clicks = self.values.get("page_state", {}).get("click")
                self.values |= view["values"]
                if clicks and clicks != self.values["page_state"]["click"]:
                    self.chosen.append(self.values["chosen"])
            return "page_state" in self.values and condition()

        try:
            return eventually(is_so, 60)
        except BaseException:
            print(self.chosen, self.offered, self.values.get("notice"), [each.url for each in self.lab.browser.pages])
            raise

    @property
    def offered(self):
        return self.values.get("symbols", [])

    def sees(self, *names):
        self.until(lambda: {*names} <= {*self.offered})

    def chooses(self, *names):
        for name in names:
            self.sees(name)
            count = len(self.chosen)
            # The subject takes aim when a selection begins, so the one under way is dropped.
            self.session.set({"acquisition.chooses": [], "application.active": False})
            self.until(lambda: self.values["notice"].startswith("Rest"))
            self.session.set({"acquisition.chooses": [name], "acquisition.attending": True, "application.active": True})
            self.until(lambda count=count: len(self.chosen) > count)
            self.session.set({"acquisition.attending": False})
            assert self.chosen[-1] == name

    def page(self, ending):
        return self.until(lambda: next((each for each in self.lab.browser.pages if each.url.endswith(ending)), None))

    def visits(self, path):
        page = self.lab.browser.new_page()
        page.on("dialog", lambda dialog: pytest.fail(dialog.message))
        page.goto(path if path.startswith("http") else self.lab.site + path)
        return page

    def picture(self, ending, name):
        if folder := os.environ.get("CRANIUX_SCREENSHOTS"):
            self.page(ending).screenshot(path=Path(folder) / f"site-{name}.png")


@pytest.fixture
def subject(lab):
    subject = Subject(lab)
    yield subject
    subject.views.close()
    (worker,) = lab.browser.service_workers
    # Under playwright, the closing of a tab that is just loading may never end, so it is not waited for.
    worker.evaluate("async () => (await chrome.tabs.query({})).slice(1).forEach(({id}) => chrome.tabs.remove(id))")


def test_the_subject_searches_a_site_comes_back_from_a_broken_link_and_saves_a_letter(lab, subject):
    subject.visits(lab.url)
    subject.chooses("The web", "The library")
    subject.sees("Search for")
    subject.picture("panel.html", "menu")
    subject.chooses("Large print", "Shelf")
    subject.sees("Poems")
    subject.picture("panel.html", "list")
    subject.chooses("Poems")
    subject.sees("Search for")
    subject.picture(f"{lab.site}/", "form")
    subject.chooses("Search for", "O")
    subject.picture("panel.html", "field")
    subject.chooses("Send", "The book")
    assert "/found?q=o&large=on&shelf=Poems" in [path for path, _ in lab.server.asked]
    subject.page("panel.html").get_by_text("That page did not open").wait_for()
    subject.picture("panel.html", "broken")
    subject.chooses("Back")
    subject.sees("The book")
    subject.chooses("Menu", "Dashboard", "Keyboard", "H", "X", "undo", "I", "menu")
    subject.picture("keyboard.html", "keyboard-menu")
    subject.chooses("save")
    subject.until(lambda: "Saved as" in subject.values["notice"])
    assert [each.read_text() for each in (lab.folder / "anna/letters").iterdir()] == ["HI\n"]
    assert lab.token not in str(lab.server.asked)


def test_hundreds_of_links_come_some_at_a_time_and_a_pause_leaves_the_page_to_read(subject):
    subject.visits("/many")
    subject.sees("Link 0", "Link 35", "More")
    assert len(subject.offered) < 45
    subject.picture("/many", "many")
    subject.chooses("More", "Link 36")
    subject.page("text.txt#36")
    subject.chooses("Pause")
    subject.until(lambda: subject.offered == ["Resume", "Help"])
    subject.chooses("Resume", "Back")
    subject.sees("More")


def test_a_frame_of_another_site_its_dialogs_and_an_inner_panel(subject):
    page = subject.visits("/framed")
    subject.chooses("Panel down")
    subject.until(lambda: page.evaluate("panel.scrollTop") > 100)
    subject.chooses("Ask")
    subject.sees("Yes")
    subject.picture("/framed", "framed")
    subject.chooses("Yes")
    subject.until(lambda: "falsetrue" in page.frames[1].content())


def test_a_page_that_changes_or_loads_itself_without_end_strands_nobody(subject, monkeypatch):
    subject.visits("/restless")
    subject.chooses("Steady")
    subject.page("/found")
    subject.visits("/again")
    subject.page("panel.html").get_by_text("keeps loading itself").wait_for()
    subject.sees("Address or search", "Help")
    monkeypatch.setitem(PAGES, "/again", "<title>Still</title>")
    subject.visits("/drawing.svg")
    subject.chooses("Menu")


def test_what_the_bar_hides_a_field_that_is_drawn_anew_and_refuses_its_text_and_a_new_window(subject):
    page = subject.visits("/shop")
    subject.sees("Move bar")
    assert "Accept" not in subject.offered
    subject.chooses("Move bar")
    subject.sees("Accept")
    subject.picture("/shop", "bar-above")
    subject.chooses("Move bar", "Count", "X")
    page.evaluate("row.innerHTML += ''")
    subject.chooses("Done")
    subject.page("panel.html").get_by_text("Count must be written as in").wait_for()
    subject.until(lambda: (subject.values["page_state"]["field"] or {}).get("text") == "7x")
    subject.picture("panel.html", "refused")
    assert page.input_value("input") == "7"
    subject.chooses("Cancel", "Details")
    subject.until(lambda: page.url.endswith("/found"))


def test_a_site_gets_no_text_no_token_and_no_command(lab, subject):
    page = subject.visits("/greedy")
    text = subject.until(lambda: subject.values["page_state"])["text"]
    subject.chooses("Press me")
    assert (set(lab.device.texts), subject.values["page_state"]["text"]) == ({"stop"}, text)
    seen = page.evaluate("[window.craniux, window.craniuxParts, document.querySelector('craniux-layer').shadowRoot]")
    assert seen == [None, None, None] and lab.token not in page.content()
    (worker,) = lab.browser.service_workers
    # Even a site that took over the extension's part in it would have this line, and no other.
    told = worker.evaluate(
        """(url) => new Promise((done) => {
            const socket = new WebSocket(url), name = "Forged";
            const forged = {name, x: 0, y: 0, key: "X", command: "door open", device: "home"};
            const elements = [forged, {name: "2", x: 9, y: 9}];
            const page = {type: "page", id: name, state: "visible", title: "", elements};
            socket.onopen = () => socket.send(JSON.stringify(page));
            socket.onmessage = ({data}) => {
                if (JSON.parse(data).state?.page !== name) return;
                socket.send(JSON.stringify({type: "press", page: name, element: 0}));
                done(JSON.parse(data).state);
            };
        })""",
        f"{lab.url.replace('http', 'ws', 1)}socket?site",
    )
    assert {"text", "shown", "keys", "field", "prompt", "devices"}.isdisjoint(told)
    subject.until(lambda: subject.values["chosen"] == "Forged")
    assert (set(lab.device.texts), subject.values["page_state"]["text"]) == ({"stop"}, text)
