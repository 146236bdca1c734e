"""Against a real D-Bus daemon of the test's own, with the freedesktop services for the screen saver and for sleep."""

import gc
import subprocess
import threading
from contextlib import suppress

import pytest

from craniux.transport.awake import StayAwake
from tests.support import eventually, need_module, need_program


@pytest.fixture
def bus(monkeypatch, tmp_path_factory):
    need_module("jeepney")
    address = f"unix:path={tmp_path_factory.mktemp('bus')}/socket"
    command = [need_program("dbus-daemon"), "--session", "--nofork", "--print-address", f"--address={address}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as daemon:
        monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", daemon.stdout.readline().strip())
        yield
        daemon.terminate()


# wakepy leaves its socket to the garbage collector.
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_the_screens_are_held_awake_until_released_and_a_refusal_is_told(bus):
    from jeepney import HeaderFields, MessageType, message_bus, new_method_return
    from jeepney.io.blocking import open_dbus_connection

    failures, calls, done, earlier = [], [], threading.Event(), threading.enumerate()
    StayAwake(True, failures.append)
    assert "cannot keep" in eventually(lambda: failures)[0]

    def serve(connection):
        while not done.is_set():
            with suppress(TimeoutError):
                if (call := connection.receive(timeout=0.05)).header.message_type == MessageType.method_call:
                    calls.append((call.header.fields[HeaderFields.member], call.body))
                    connection.send(new_method_return(call, *(("u", (7,)) if calls[-1][0] == "Inhibit" else ())))

    with open_dbus_connection() as connection:
        connection.send_and_get_reply(message_bus.RequestName("org.freedesktop.ScreenSaver"))
        service = threading.Thread(target=serve, args=(connection,))
        service.start()
        try:
            awake = StayAwake(True, failures.append)
            assert [name for name, _ in eventually(lambda: calls)] == ["Inhibit"]
            awake.release()
            eventually(lambda: ("UnInhibit", (7,)) in calls)
        finally:
            done.set()
            service.join()
    assert len(failures) == 1
    eventually(lambda: "awake" not in [thread.name for thread in threading.enumerate() if thread not in earlier])
    gc.collect()
