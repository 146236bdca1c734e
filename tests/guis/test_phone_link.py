"""The phone's private link, and its one switch, against a service that has an output and no input."""

import base64
import hashlib
import ipaddress
import json
import os
import random
import socket
import subprocess
import threading
from contextlib import closing, contextmanager, suppress

import pytest

from craniux.launcher.home.pairing import Pairing
from craniux.launcher.home.settings import load_home
from craniux.launcher.home.wording import plain_words
from tests.browser_support import chromium, new_page
from tests.home_support import BluetoothPhone, Household, Radio, event_loop
from tests.support import cli_json, eventually, need_module, need_program

x509 = need_module("cryptography.x509")
from cryptography.hazmat.primitives import serialization  # noqa: E402

from craniux.launcher.home.certificates import Certificates  # noqa: E402

# Each press is a closing and an opening of the contact, with their bounces, in ms from the first.
BOUNCES = """(gaps) => gaps.forEach((gap, edge) => {
    window.now += gap;
    dispatchEvent(new KeyboardEvent(edge % 2 ? "keyup" : "keydown", {key: " "}));
})"""
# The scan's timer and the page's clock, so that an hour of presses takes a second.
SWITCH_CLOCK = """window.now = 0; window.sent = [];
const [every, send] = [setInterval, WebSocket.prototype.send];
performance.now = () => window.now;
window.setInterval = (work, ms) => (work.name === "step" ? ((window.scan = {work, ms}), 0) : every(() => {}, ms));
WebSocket.prototype.send = function (text) { sent.push(JSON.parse(text).type); send.call(this, text); };"""


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    with event_loop() as run:
        radio = Radio(run)
        household = Household(tmp_path_factory.mktemp("link"), phone=f"private = true\nbluetooth = '{radio.transport}'")
        for name in ("telemeter", "gripper"):
            (household.folder / f"devices/{name}.py").unlink()
        household.radio, household.run = radio, run
        with household:
            eventually(lambda: is_listening(household.port), 120)
            yield household
        run(radio.close())


def trusting(home):
    """Headless Chromium has no store to install an authority in. OpenSSL checks the chain, in a test of its own."""
    key = x509.load_pem_x509_certificate((home.folder / "private/server.pem").read_bytes()).public_key()
    info = key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    return chromium(f"--ignore-certificate-errors-spki-list={base64.b64encode(hashlib.sha256(info).digest()).decode()}")


@contextmanager
def tapped(port):
    """A port that leads to that one, and every byte that has passed it."""
    captured, open_sockets = bytearray(), []

    def carry(source, sink):
        with suppress(OSError):
            while piece := source.recv(65536):
                captured.extend(piece)
                sink.sendall(piece)
            sink.shutdown(socket.SHUT_WR)

    def serve(listener):
        with suppress(OSError):
            while True:
                open_sockets.extend(ends := (listener.accept()[0], socket.create_connection(("127.0.0.1", port))))
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=carry, args=pair, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, args=(listener,), daemon=True).start()
        try:
            yield listener.getsockname()[1], captured
        finally:
            for each in (listener, *open_sockets):
                with suppress(OSError), each:
                    each.shutdown(socket.SHUT_RDWR)


def shows(page, word):
    page.locator(f'#word[data-word="{word}"]').wait_for()


def test_an_old_phone_is_told_how_to_move_over_and_then_no_capture_shows_its_token(home):
    token = Pairing(home.folder).pair(home.code(), "Old")
    with chromium() as browser:
        page = new_page(browser, 375, 667)
        page.goto(home.url)
        page.evaluate("token => { localStorage.token = token; }", token)
        page.reload()
        page.get_by_text("This phone stays paired").wait_for()
        page.get_by_text("Certificate Trust Settings").wait_for()
        if folder := os.environ.get("CRANIUX_SCREENSHOTS"):
            page.screenshot(path=f"{folder}/phone-trust.png")
        given = x509.load_pem_x509_certificate(page.request.get(f"{home.url}authority.crt").body())
        assert given == Certificates(load_home(home.folder)).authority
        assert [page.request.get(home.url + name).status for name in ("link", "app.js")] == [403, 404]
    with trusting(home) as browser, tapped(home.port) as (port, captured):
        page = new_page(browser, 375, 667)
        page.add_init_script(f"if (location.protocol === 'http:') localStorage.token = '{token}'")
        page.goto(f"http://127.0.0.1:{port}/")
        shows(page, "Waiting")
        page.click("#stop")
        shows(page, "Stopped")
        assert page.url == f"https://127.0.0.1:{port}/" and b"Set up this phone" in captured
        # A WebSocket masks what the phone sends, but not the welcome, which holds the token too.
        assert not [each for each in (token, "welcome", "Stopped") if each.encode() in captured]

        # The page is kept, so it opens at once although nothing answers.
        page.evaluate("navigator.serviceWorker.ready.then(() => true)")
        page.context.route("**/*", lambda route: None)
        page.reload()
        page.locator("#stop:enabled").wait_for()


def test_a_stop_outlasts_a_reload_and_a_new_code_replaces_a_revoked_token(home):
    with trusting(home) as browser:
        page, url = new_page(browser, 375, 667), f"https://127.0.0.1:{home.port}/"
        page.goto(f"{url}#token=revoked&code={home.code()}")
        page.locator("nav").wait_for()
        page.evaluate("import('./app.js').then((app) => app.request({type: 'start'}))")
        shows(page, "Waiting")
        page.evaluate("() => { WebSocket.prototype.send = () => {}; }")
        shows(page, "No answer")
        page.click("#stop")
        page.reload()
        shows(page, "Stopped")


def test_the_authority_vouches_for_this_computer_and_for_no_other_site(home, tmp_path):
    certificates = Certificates(load_home(home.folder))
    (tmp_path / "authority.pem").write_text(certificates.authority_text)
    verify = [need_program("openssl"), "verify", "-x509_strict", "-purpose", "sslserver", "-CAfile", "authority.pem"]
    for name in (["-verify_ip", "127.0.0.1"], ["-verify_hostname", f"{socket.gethostname().partition('.')[0]}.local"]):
        assert subprocess.run([*verify, *name, certificates.server_file], capture_output=True).returncode == 0
    permitted = certificates.authority.extensions.get_extension_for_class(x509.NameConstraints).value.permitted_subtrees
    networks = [each.value for each in permitted if isinstance(each, x509.IPAddress)]
    assert {each.value for each in permitted if isinstance(each, x509.DNSName)} == {"local", "localhost"}
    assert networks and not any(ipaddress.ip_address("192.0.2.1") in each for each in networks)
    assert cli_json("home", "pair", "--dir", home.folder)["fingerprint"] == certificates.fingerprint
    assert certificates.server_file.stat().st_mode & 0o077 == 0 or os.name != "posix"


def test_bluetooth_carries_nothing_before_it_is_encrypted_and_refuses_legacy_pairing(home):
    from bumble.core import ProtocolError

    from craniux.guis.phone.bluetooth import TO_COMPUTER, TO_PHONE

    eventually(lambda: (home.folder / "private").is_dir())
    connection, parts = home.run(home.radio.connect(23, print, pairing=""))
    for attempt in (parts[TO_PHONE].read_value, lambda: parts[TO_COMPUTER].write_value(b"\xc0{}", with_response=True)):
        with pytest.raises(ProtocolError, match="INSUFFICIENT_ENCRYPTION"):
            home.run(attempt())
    home.run(connection.disconnect())
    connection, _ = home.run(home.radio.connect(23, print, pairing="legacy"))
    eventually(lambda: not connection.device.connections)
    with closing(BluetoothPhone(home.radio, 247)) as phone:
        assert phone.ask("pair", code=home.code())["type"] == "welcome" and phone._connection.is_encrypted
    assert len(json.loads((home.folder / "private/bluetooth.json").read_text())["phones"]) == 1


def test_no_presses_of_a_bouncing_switch_take_stop_or_the_scan_away(home):
    rng, phones = random.Random(1), Pairing(home.folder)
    with trusting(home) as browser:
        page = new_page(browser, 375, 667)
        page.add_init_script(f"localStorage.scanning = 'on'; {SWITCH_CLOCK}")
        page.goto(f"https://127.0.0.1:{home.port}/#code={home.code()}")
        page.locator("nav").wait_for()
        paired, since_stop, pressed, lengths = phones.phones(), 1, set(), set()
        for _ in range(700):
            lit, length = page.evaluate(
                """() => { window.now += scan.ms; scan.work(); const lit = document.querySelector(".scanned");
                    return [lit && (lit.id || lit.textContent), scan.ms]; }"""
            )
            assert since_stop or lit not in ("open", "start")
            since_stop = 0 if lit == "stop" else since_stop + 1
            assert since_stop <= 3
            lengths.add(length)
            if rng.random() < 0.25 and lit != "restart":
                page.evaluate("window.now += scan.ms / 2; sent.length = 0")
                page.evaluate(BOUNCES, [0, *(rng.uniform(1, 60) for _ in range(rng.choice([1, 3, 7])))])
                assert len([each for each in page.evaluate("sent") if each != "stop"]) <= 1
                assert lit or "stop" in page.evaluate("sent")
                pressed.add(lit)
                since_stop *= bool(lit)
        assert {"stop", "open", "Settings", "Train", "Devices"} <= pressed and len(lengths) > 1
        assert phones.phones() == paired and page.evaluate("localStorage.scanning") == "on" and page.problems == []

        # Nor does a finger that trembles unpair. When the last phone does go, the output is stopped.
        page.get_by_role("button", name="Home").click()
        page.evaluate("import('./app.js').then((app) => app.request({type: 'start'}))")
        eventually(lambda: not json.loads((home.folder / "memory.json").read_text())["stopped"])
        page.get_by_role("button", name="Settings").click()
        page.get_by_role("button", name="npair").first.click(click_count=5)
        assert "revoke" not in page.evaluate("sent")
        phones.revoke("all")
        eventually(lambda: json.loads((home.folder / "memory.json").read_text())["stopped"])


@pytest.mark.parametrize(
    ("told", "shown"),
    [
        (
            "[Errno 2] could not open port glove: [Errno 2] No such file or directory: 'glove'",
            "could not open port glove: No such file or directory: 'glove'",
        ),
        (
            "could not open port 'COM3': PermissionError(13, 'Access is denied.', None, 5)",
            "could not open port 'COM3': Access is denied.",
        ),
        (
            'It raised in block 7:\nTraceback (most recent call last):\n  File "a.py", line 3\n    x\nOSError: gone',
            "It raised: gone",
        ),
        ("Gone (there is no /srv/ada/ports/glove). Try a/b/c/d.", "Gone (there is no glove). Try a/b/c/d."),
        ("it exited with code 1", "it exited"),
        ("Try again in 30 seconds. 0.5 is out of range.", "Try again in 30 seconds. 0.5 is out of range."),
    ],
)
def test_a_message_on_the_phone_has_no_error_number(told, shown):
    assert plain_words(told) == shown
