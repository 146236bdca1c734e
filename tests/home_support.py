"""A home service with emulated hardware, and phones on both of its links."""

import asyncio
import json
import queue
import signal
import subprocess
import threading
from contextlib import ExitStack, contextmanager

import craniux
from craniux.engines.home.emulators import EffectorEmulator, TelemeterEmulator
from craniux.guis.phone.framing import Joiner, split
from craniux.launcher.home.pairing import Pairing
from craniux.launcher.home.setting_up import create_home
from tests.support import COMMAND, eventually, free_port, need_module


class Household:
    """`phone` and `rest` are added to the [phone] table of home.toml, and after it."""

    def __init__(self, folder, top="", phone="", rest=""):
        for module in ("aiohttp", "serial"):
            need_module(module)
        self.folder, self.port, self.process = folder, free_port(), None
        self.url = f"http://127.0.0.1:{self.port}/"
        create_home(folder, "ada", {}, False, "127.0.0.1", self.port)
        (folder / "home.toml").write_text(f"subject = 'ada'\n{top}\n[phone]\nport = {self.port}\n{phone}\n{rest}")
        self.telemeter = TelemeterEmulator(folder / "ports/telemeter")
        self.glove, self.gripper = (EffectorEmulator(folder / "ports" / name, name) for name in ("glove", "gripper"))

    def __enter__(self):
        self._cleanup = ExitStack()
        for emulator in (self.telemeter, self.glove, self.gripper):
            self._cleanup.enter_context(emulator)
        self.switch_on()
        return self

    def __exit__(self, *exception):
        with self._cleanup:
            self.switch_off()

    def switch_on(self):
        self.process = subprocess.Popen([*COMMAND, "home", "--dir", str(self.folder)])

    def switch_off(self):
        self.process.send_signal(signal.SIGTERM)
        try:
            return self.process.wait(90)
        finally:
            self.process.kill()

    def code(self):
        return Pairing(self.folder).new_code(3600)

    def status(self):
        with craniux.connect(self.folder / "runs") as client:
            return client.status()


@contextmanager
def event_loop():
    """A function that runs a coroutine on a loop in another thread, and returns its result."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(90)

    async def cancel_all():
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    try:
        yield run
    finally:
        run(cancel_all())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


class Radio:
    """Bumble's virtual link. The service reaches its own controller as it would an adapter, by `transport`."""

    def __init__(self, run):
        need_module("bumble")
        self.run, port = run, free_port()
        self.transport = f"tcp-client:127.0.0.1:{port}"
        self._count = 0
        run(self._open(port))

    async def _open(self, port):
        from bumble.controller import Controller
        from bumble.link import LocalLink
        from bumble.transport import open_transport

        self._link, self._server = LocalLink(), await open_transport(f"tcp-server:127.0.0.1:{port}")
        Controller("computer", self._server.source, self._server.sink, self._link)

    async def close(self):
        self._server.server.close()
        if self._server.sink.transport:
            self._server.sink.transport.close()

    async def connect(self, mtu, notified, pairing="secure"):
        """Scan for the service as a phone does. Returns the connection, and its characteristics by UUID."""
        from bumble.controller import Controller
        from bumble.core import UUID, AdvertisingData
        from bumble.device import Device, Peer
        from bumble.hci import Address
        from bumble.host import Host
        from bumble.pairing import PairingConfig
        from bumble.transport.common import AsyncPipeSink

        from craniux.guis.phone.bluetooth import SERVICE, TO_PHONE

        self._count += 1
        controller = Controller("phone", link=self._link)
        device = Device(
            address=Address(f"F0:00:00:00:00:{self._count:02X}"), host=Host(controller, AsyncPipeSink(controller))
        )
        await device.power_on()
        found = asyncio.Queue()
        device.on(device.EVENT_ADVERTISEMENT, found.put_nowait)
        await device.start_scanning()
        advertisement = await found.get()
        await device.stop_scanning()
        assert UUID(SERVICE) in advertisement.data.get(AdvertisingData.COMPLETE_LIST_OF_128_BIT_SERVICE_CLASS_UUIDS)
        connection = await device.connect(advertisement.address)
        peer = Peer(connection)
        if mtu != 23:
            assert await peer.request_mtu(mtu) == mtu
        (service,) = await peer.discover_service(SERVICE)
        parts = {each.uuid.to_hex_str("-").lower(): each for each in await service.discover_characteristics()}
        if pairing:
            # As a phone does when its first read is refused.
            device.pairing_config_factory = lambda _: PairingConfig(
                sc=pairing == "secure", mitm=False, identity_address_type=PairingConfig.AddressType.RANDOM
            )
            await connection.pair()
        if pairing != "legacy":
            await parts[TO_PHONE].subscribe(notified)
        return connection, parts


class Phone:
    """Speaks the protocol. `heard` is every message so far, and `state` what they add up to."""

    def __init__(self):
        self.heard, self.state, self._answers = [], {}, queue.SimpleQueue()

    def _hear(self, text):
        self.heard.append(message := json.loads(text))
        if message["type"] == "state":
            self.state = {**self.state, **message["state"]}
        elif message["type"] != "prompt":
            self._answers.put(message)

    def ask(self, type, **fields):
        self.send(json.dumps({"type": type, "version": 1, **fields}))
        return self.answer()

    def answer(self):
        return self._answers.get(timeout=90)

    def do(self, type, **fields):
        answer = self.ask(type, **fields)
        assert (answer["type"], answer["error"]) == ("done", "")

    def until(self, condition):
        return eventually(lambda: "condition" in self.state and condition(self.state), 120)


class BluetoothPhone(Phone):
    def __init__(self, radio, mtu):
        from craniux.guis.phone.bluetooth import TO_COMPUTER, TO_PHONE

        super().__init__()
        self._run, self._joiner, self.longest_piece = radio.run, Joiner(), 0
        self._connection, parts = radio.run(radio.connect(mtu, self._notified))
        self._to_computer = parts[TO_COMPUTER]
        self.size = int.from_bytes(radio.run(parts[TO_PHONE].read_value()), "little")

    def _notified(self, piece):
        self.longest_piece = max(self.longest_piece, len(piece))
        if (message := self._joiner.take(piece)) is not None:
            self._hear(message)

    def send(self, text):
        for piece in split(text.encode(), self.size):
            self._run(self._to_computer.write_value(piece, with_response=True))

    def close(self):
        self._run(self._connection.disconnect())


class SocketPhone(Phone):
    def __init__(self, run, url):
        super().__init__()
        self._run = run
        run(self._open(url))

    async def _open(self, url):
        import aiohttp

        self._http, self._socket = aiohttp.ClientSession(), None
        while not self._socket:
            try:
                self._socket = await self._http.ws_connect(f"{url}link")
            except aiohttp.ClientConnectionError:
                await asyncio.sleep(0.1)

        async def listen():
            async for message in self._socket:
                self._hear(message.data)

        self._listening = asyncio.create_task(listen())

    def send(self, text):
        self._run(self._socket.send_str(text))

    def close(self):
        self._run(self._socket.close())
        self._run(self._http.close())
