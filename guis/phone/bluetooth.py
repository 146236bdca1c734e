"""The Bluetooth LE link: a GATT server on bumble. It has met only bumble's virtual controller.

Nothing passes until the link is encrypted by LE Secure Connections. A phone pairs by itself when it is first refused.
"""

import asyncio
import hashlib
import socket
from contextlib import suppress
from pathlib import Path
from typing import Any

from bumble.core import UUID, AdvertisingData, BaseBumbleError
from bumble.device import Connection, Device
from bumble.gatt import Characteristic, CharacteristicValue, Service
from bumble.hci import Address
from bumble.keys import JsonKeyStore, PairingKeys
from bumble.pairing import PairingConfig
from bumble.transport import open_transport

from craniux.system import system

from .framing import Joiner, split
from .switchboard import Switchboard

SERVICE = "6f1c0001-8b5e-4c3a-9d27-52a7c1e0b7d4"
TO_COMPUTER = "6f1c0002-8b5e-4c3a-9d27-52a7c1e0b7d4"
TO_PHONE = "6f1c0003-8b5e-4c3a-9d27-52a7c1e0b7d4"
_NAME = "Craniux"
_LONGEST_VALUE = 512
_MAX_WAITING = 100


def _piece_size(connection: Connection) -> int:
    # A longer notification would be cut short without a word.
    return min(connection.att_mtu - 3, _LONGEST_VALUE)


class _SecureKeys(JsonKeyStore):
    """Only Secure Connections give an `ltk`. The key of legacy pairing can be worked out from a recording."""

    async def update(self, name: str, keys: PairingKeys) -> None:
        if keys.ltk:
            await super().update(name, keys)


class GattServer:
    """The phone writes pieces to one characteristic, and is notified on the other. Reading that gives their size."""

    def __init__(self, device: Device, switchboard: Switchboard) -> None:
        self._device, self._switchboard = device, switchboard
        self._inboxes: dict[Connection, tuple[Joiner, asyncio.Queue[str | None]]] = {}
        self.tasks: set[asyncio.Task[None]] = set()
        self._to_phone: Characteristic[bytes] = Characteristic(
            TO_PHONE,
            Characteristic.Properties.READ | Characteristic.Properties.NOTIFY,
            Characteristic.READABLE | Characteristic.READ_REQUIRES_ENCRYPTION,
            CharacteristicValue(read=lambda connection: _piece_size(connection).to_bytes(2, "little")),
        )
        to_computer: Characteristic[bytes] = Characteristic(
            TO_COMPUTER,
            Characteristic.Properties.WRITE,
            Characteristic.WRITEABLE | Characteristic.WRITE_REQUIRES_ENCRYPTION,
            CharacteristicValue(write=self._written),
        )
        device.add_service(Service(SERVICE, [to_computer, self._to_phone]))
        device.on(device.EVENT_CONNECTION, self._connected)

    async def advertise(self) -> None:
        """Also while a phone is connected, so that a stranger's connection keeps nobody out."""
        if not self._device.is_advertising:
            fields = [
                (AdvertisingData.FLAGS, b"\x06"),
                (AdvertisingData.COMPLETE_LIST_OF_128_BIT_SERVICE_CLASS_UUIDS, bytes(UUID(SERVICE))),
                (AdvertisingData.COMPLETE_LOCAL_NAME, _NAME.encode()),
            ]
            await self._device.start_advertising(
                advertising_data=bytes(AdvertisingData(fields)),
                advertising_interval_min=100,
                advertising_interval_max=100,
            )

    def _connected(self, connection: Connection) -> None:
        inbox: asyncio.Queue[str | None] = asyncio.Queue()
        self._inboxes[connection] = (Joiner(), inbox)
        connection.on(connection.EVENT_DISCONNECTION, lambda reason: inbox.put_nowait(None))
        connection.on(connection.EVENT_PAIRING, lambda keys: None if keys.ltk else self._shut_out(connection))
        task = asyncio.create_task(self._attend(connection, inbox))
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)

    def _shut_out(self, connection: Connection) -> None:
        if entry := self._inboxes.pop(connection, None):
            entry[1].put_nowait(None)

    def _written(self, connection: Connection, piece: bytes) -> None:
        if connection in self._inboxes:
            joiner, inbox = self._inboxes[connection]
            try:
                if inbox.qsize() > _MAX_WAITING:
                    raise ValueError("The phone sends too fast.")
                if (message := joiner.take(piece)) is not None:
                    inbox.put_nowait(message.decode())
            except ValueError:
                self._shut_out(connection)

    async def _attend(self, connection: Connection, inbox: "asyncio.Queue[str | None]") -> None:
        async def send(text: str) -> None:
            for piece in split(text.encode(), _piece_size(connection)):
                await self._device.notify_subscriber(connection, self._to_phone, piece)
            await connection.drain()

        await self._switchboard.attend(inbox.get, send)
        self._inboxes.pop(connection, None)
        if self._device.lookup_connection(connection.handle) is connection:
            with suppress(BaseBumbleError, TimeoutError):
                await asyncio.wait_for(connection.disconnect(), 5)


def _address(seed: str) -> Address:
    """A static random address that stays the same, so that a phone finds this computer again."""
    digest = hashlib.sha256(f"{socket.gethostname()} {seed}".encode()).digest()
    return Address(bytes([digest[0] | 0xC0, *digest[1:6]]).hex(":"))


async def serve_bluetooth(switchboard: Switchboard, setup: dict[str, Any]) -> None:
    async with await open_transport(setup["bluetooth"]) as transport:
        device = Device.with_hci(_NAME, _address(setup["seed"]), transport.source, transport.sink)
        # The computer has no screen on which to compare a number.
        device.pairing_config_factory = lambda connection: PairingConfig(
            sc=True, mitm=False, identity_address_type=PairingConfig.AddressType.RANDOM
        )
        system.make_private_folder(private := Path(setup["seed"], "private"))
        device.keystore = _SecureKeys("phones", str(private / "bluetooth.json"))
        server = GattServer(device, switchboard)
        try:
            await asyncio.wait_for(device.power_on(), 30)
            await server.advertise()
            switchboard.tell("bluetooth", "")
            while not (await asyncio.wait([transport.source.terminated], timeout=0.5))[0]:
                # A controller that has no room for another connection refuses, until one ends.
                with suppress(BaseBumbleError):
                    await server.advertise()
            raise ConnectionError("the adapter is gone")
        finally:
            for task in server.tasks:
                task.cancel()
