"""The subject's day, through the page in a real browser. The emulated subject sees only what the page shows."""

import functools
import http.server
import os
import re
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import craniux
from craniux.guis import phone
from craniux.launcher.home.pairing import Pairing
from tests.browser_support import chromium, new_page
from tests.home_support import Household, Radio, event_loop
from tests.support import eventually

WIDTH, HEIGHT = 375, 667
SHORT_PROMPTS = """
[set.application]
prompt_seconds = 36
shortest_seconds = 3.2
longest_seconds = 4
"""
WATCH_PROMPTS = """() => {
    const prompt = document.getElementById("prompt");
    new MutationObserver(() => subjectSees(prompt.textContent)).observe(prompt, {childList: true});
}"""
SMALL_OR_NAMELESS = """() => [...document.querySelectorAll("button, input")].filter((each) => each.offsetParent)
    .filter((each) => Math.min(each.offsetWidth, each.offsetHeight) < 56
        || !(each.ariaLabel || each.textContent.trim() || each.labels.length)).map((each) => each.outerHTML)"""
HIDE = "Object.defineProperty(document, 'hidden', {value: %s, configurable: true});"
HIDE += "document.dispatchEvent(new Event('visibilitychange'))"
# Headless Chromium has no screen to keep awake.
WAKE_LOCK = """window.locks = [];
navigator.wakeLock.request = async () =>
  locks[locks.push({released: false, release() { this.released = true; }}) - 1];"""
# Chromium has no adapter here. This stands in for its API alone: each call goes on to bumble's GATT client.
WEB_BLUETOOTH = """
const device = new EventTarget();
let toPhone, writing = false;
const characteristic = (uuid) => Object.assign(new EventTarget(), {
    readValue: async () => new DataView(Uint8Array.from(await radio("read", uuid)).buffer),
    async writeValueWithResponse(bytes) {
        if (writing) throw new Error("GATT operation already in progress.");
        writing = true;
        try { await radio("write", uuid, [...bytes]); } finally { writing = false; }
    },
    async startNotifications() { toPhone = this; },
});
device.gatt = {
    async connect() { await radio("connect"); return this; },
    async getPrimaryService(uuid) {
        await radio("service", uuid);
        return {getCharacteristic: async (uuid) => characteristic(uuid)};
    },
    disconnect() { toPhone = null; },
};
window.loseBluetooth = () => device.dispatchEvent(new Event("gattserverdisconnected"));
setInterval(async () => {
    const subscribed = toPhone;
    for (const piece of subscribed ? await radio("take") : []) {
        subscribed.value = new DataView(Uint8Array.from(piece).buffer);
        subscribed.dispatchEvent(new Event("characteristicvaluechanged"));
    }
}, 100);
Object.defineProperty(navigator, "bluetooth", {value: {requestDevice: async () => device}});
"""


def press(page, name, role="button"):
    page.get_by_role(role, name=name).first.click()


def until(page, condition):
    """The page is kept running meanwhile, since its calls to Python are served only while playwright waits."""
    return eventually(lambda: page.wait_for_timeout(50) or condition(), 120)


def shows(page, word):
    page.locator(f'#word[data-word="{word}"]').wait_for()


def look(page, name):
    """Whatever is on show, Stop is in view, and every target is large and has a name."""
    stop = page.locator("#stop").bounding_box()
    assert stop["y"] + stop["height"] <= HEIGHT and stop["height"] > 70 and stop["width"] > 0.9 * WIDTH
    assert page.evaluate(SMALL_OR_NAMELESS) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= WIDTH
    if folder := os.environ.get("CRANIUX_SCREENSHOTS"):
        page.screenshot(path=f"{folder}/phone-{name}.png")


def test_a_subject_pairs_calibrates_and_grasps(tmp_path):
    home = Household(tmp_path / "home", rest=SHORT_PROMPTS)
    telemeter, glove, gripper = home.telemeter, home.glove, home.gripper
    telemeter.depth, telemeter.speed = 0.9, 2
    with home, chromium() as browser:
        page = new_page(browser, WIDTH, HEIGHT, is_mobile=True, has_touch=True)
        page.add_init_script(WAKE_LOCK)
        eventually(lambda: (home.folder / "runs/.craniux-live").exists(), 120)
        page.goto(home.url)
        shows(page, "Not paired")
        look(page, "pairing")
        page.get_by_label("Pairing code").fill("1234")
        press(page, "Pair")
        page.get_by_text("That code is wrong").wait_for()
        page.get_by_label("Pairing code").fill(home.code())
        press(page, "Pair")

        press(page, "Devices")
        press(page, "Implant", "radio")
        press(page, "Glove", "radio")
        page.get_by_role("radio", name="Glove", checked=True).wait_for()
        gripper.unplug()
        page.get_by_role("radio", name="Gripper").wait_for(state="detached")
        gripper.plug()
        page.get_by_role("radio", name="Gripper").wait_for()
        look(page, "devices")
        press(page, "Settings")
        press(page, "Raise speed, now 60 %")
        page.get_by_text("65 %").wait_for()
        look(page, "settings")

        seen = []
        page.expose_function(
            "subjectSees", lambda text: (seen.append(text), setattr(telemeter, "moving", text == "MOVE"))
        )
        page.evaluate(WATCH_PROMPTS)
        press(page, "Train")
        press(page, "Calibrate")
        until(page, lambda: telemeter.moving)
        look(page, "prompt")
        page.get_by_text("The new decoder is in use").wait_for(timeout=200_000)
        assert seen[:4] == ["REST", "MOVE", "REST", "MOVE"]
        look(page, "train")

        with craniux.connect(home.folder / "runs") as client:
            client.set({"application.prompt_seconds": 16})
        press(page, "Test, device moving")
        until(page, lambda: seen[-1] == "MOVE" and glove.position == 1 and glove.lines[-1] == "CLOSE 65 0")
        until(page, lambda: seen[-1] == "REST" and glove.goal == 0)
        page.get_by_text("The decoder was right").wait_for()
        press(page, "Calibration", "checkbox")
        press(page, "Test on the chosen runs")
        page.get_by_text("flatters").wait_for()
        press(page, "Home")
        assert int(page.get_by_role("table", name="Accuracy by day").get_by_role("cell").first.inner_text()[:-1]) > 55
        look(page, "home")

        telemeter.moving = True
        until(page, lambda: glove.goal == 1)
        telemeter.unplug()
        until(page, lambda: glove.lines[-1] == "STOP")
        page.get_by_text("Plug in: Implant").wait_for()
        assert glove.goal is None and glove.position > 0
        look(page, "unplugged")
        page.get_by_text("Signal: none").wait_for()
        page.get_by_text("Hand: still, last told to close").wait_for()
        assert not re.search(r"Errno|Error|\[\w+ \d+\]|application\.|source|/ports/", page.inner_text("body"))

        # With no signal at all, the hand can be opened, and then stays so.
        press(page, "Open the hand")
        until(page, lambda: glove.position == 0 and glove.lines[-1] == "OPEN 65 0")
        page.get_by_text("Hand: told to open").wait_for()
        look(page, "opening")
        page.get_by_text("Signal: none").wait_for()
        press(page, "STOP")
        until(page, lambda: glove.lines[-1] == "STOP")
        # Only an outage that ends within a run is a gap in it.
        press(page, "Start")
        until(page, lambda: home.status()["state"] == "running")
        assert glove.position == 0
        telemeter.plug()
        until(page, lambda: glove.goal == 1)
        shows(page, "Ready")
        page.get_by_text("Signal: good").wait_for()
        assert page.evaluate("locks.some((lock) => !lock.released)")

        # While Stop is not on show, nothing moves.
        page.evaluate(HIDE % "true")
        until(page, lambda: glove.lines[-1] == "STOP")
        page.evaluate(HIDE % "false")
        until(page, lambda: glove.goal == 1)

        press(page, "Devices")
        press(page, "Gripper", "radio")
        until(page, lambda: gripper.goal == 1 and gripper.lines[-1] == "CLOSE 60 0 10")
        assert glove.lines[-1] == "STOP"

        # With one switch, from here on.
        press(page, "Settings")
        press(page, "One-switch scanning", "switch")
        page.evaluate("""() => new MutationObserver((_, observer) => {
            if (!document.querySelector("#stop.scanned")) return;
            observer.disconnect();
            dispatchEvent(new KeyboardEvent("keydown", {key: " "}));
        }).observe(document.getElementById("stop"), {attributes: true})""")
        shows(page, "Stopped")
        until(page, lambda: gripper.lines[-1] == "STOP" and home.status()["state"] == "suspended")
        look(page, "stopped")
        assert page.evaluate("locks.every((lock) => lock.released)")

        # The choices, the decoder and the stop outlive a reboot, and the page finds its way back.
        assert home.switch_off() == 0
        shows(page, "Not connected")
        look(page, "lost")
        gripper.lines.clear()
        home.switch_on()
        shows(page, "Stopped")
        until(page, lambda: "STOP" in gripper.lines)
        assert home.status()["state"] == "suspended" and set(gripper.lines) == {"ID", "STOP"}
        press(page, "Start")
        until(page, lambda: gripper.goal == 1)
        press(page, "Devices")
        press(page, "Glove", "radio")
        until(page, lambda: glove.lines[-1] == "CLOSE 65 0")
        assert page.problems == []

    runs = sorted((home.folder / "runs").glob("*.h5"))
    gaps, prompted = 0, []
    for path in runs:
        with craniux.open_run(path) as run:
            gaps += len(run.events("gap"))
            if onsets := run.events("stimulus"):
                prompted.append(path)
                assert all(each.data["link_ms"] >= 0 for each in onsets)
                assert run["acquisition.power"].values.shape[-1] == 2
                if len(prompted) == 1:
                    asked = np.array(run["application.prompt"].values) != ""
                    assert set(np.array(run["application.grasp"].values)[asked]) == {"stop"}
    assert gaps and len(prompted) == 2
    assert craniux.replay(prompted[0]).difference == ""


@contextmanager
def static_site():
    """The page's folder on a web server that knows nothing of Craniux, as a lab would host it."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    handler = functools.partial(Handler, directory=Path(phone.__file__).parent / "page")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


class Bridge:
    """The Python side of `WEB_BLUETOOTH`."""

    def __init__(self, radio):
        self._radio, self.pieces, self.connections, self.received = radio, [], [], 0

    def __call__(self, call, uuid="", content=()):
        from craniux.guis.phone.bluetooth import SERVICE

        run = self._radio.run
        if call == "connect":
            self.pieces.clear()
            self.mtu = 247 if self.connections else 23
            connection, self._parts = run(self._radio.connect(self.mtu, self.pieces.append))
            self.connections.append(connection)
        elif call == "service":
            assert uuid == SERVICE
        elif call == "read":
            return list(run(self._parts[uuid].read_value()))
        elif call == "write":
            assert len(content) <= self.mtu - 3
            run(self._parts[uuid].write_value(bytes(content), with_response=True))
        else:
            taken = [list(self.pieces.pop(0)) for _ in range(len(self.pieces))]
            self.received += sum(map(len, taken))
            return taken


def test_the_installed_page_works_by_bluetooth_with_no_network(tmp_path):
    with event_loop() as run, chromium() as browser:
        radio = Radio(run)
        home = Household(tmp_path / "home", phone=f"bluetooth = '{radio.transport}'")
        # With no input there is no session, which this test does not need.
        for name in ("telemeter", "gripper"):
            (home.folder / f"devices/{name}.py").unlink()
        glove = home.folder / "devices/glove.py"
        glove.write_text(glove.read_text().replace('"""Glove"""', '"""<b>Händ</b> ✋"""'), "utf-8")
        with home:
            page, bridge = new_page(browser, WIDTH, HEIGHT), Bridge(radio)
            page.expose_function("radio", lambda *arguments: bridge(*arguments))
            page.add_init_script(WEB_BLUETOOTH)
            with static_site() as site:
                page.goto(site)
                page.evaluate("navigator.serviceWorker.ready.then(() => true)")
                manifest = page.context.new_cdp_session(page).send("Page.getAppManifest")
                assert manifest["errors"] == [] and "standalone" in manifest["data"]
            page.goto("about:blank")
            page.goto(f"{site}#code={home.code()}")
            press(page, "Connect by Bluetooth")
            press(page, "Devices")
            assert page.url == site
            press(page, "<b>Händ</b> ✋", "radio")
            page.get_by_role("radio", name="Händ", checked=True).wait_for()

            run(bridge.connections[-1].disconnect())
            page.evaluate("loseBluetooth()")
            until(page, lambda: len(bridge.connections) >= 2)
            page.get_by_role("radio", name="Händ", checked=True).wait_for()
            before = bridge.received
            page.evaluate("import('./app.js').then((app) => app.request({type: 'ping', text: 'µ'.repeat(5000)}))")
            until(page, lambda: bridge.received > before + 10_000)
            press(page, "STOP")
            shows(page, "Stopped")

            Pairing(home.folder).revoke("all")
            shows(page, "Not paired")
            assert "Händ" not in page.content() and page.problems == []
        run(radio.close())
