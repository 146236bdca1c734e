"""The Bluetooth LE link: a GATT server on bumble. It has met only bumble's virtual controller."""

import asyncio
import hashlib
import socket
from contextlib import suppress
from typing import Any

from bumble.core import UUID, AdvertisingData, BaseBumbleError
from bumble.device import Connection, Device
from bumble.gatt import Characteristic, CharacteristicValue, Service
from bumble.hci import Address
from bumble.transport import open_transport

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


class GattServer:
    """The phone writes pieces to one characteristic, and is notified on the other. Reading that gives their size."""

    def __init__(self, device: Device, switchboard: Switchboard) -> None:
        self._device, self._switchboard = device, switchboard
        self._inboxes: dict[Connection, tuple[Joiner, asyncio.Queue[str | None]]] = {}
        self.tasks: set[asyncio.Task[None]] = set()
        self._to_phone: Characteristic[bytes] = Characteristic(
            TO_PHONE,
            Characteristic.Properties.READ | Characteristic.Properties.NOTIFY,
            Characteristic.READABLE,
            CharacteristicValue(read=lambda connection: _piece_size(connection).to_bytes(2, "little")),
        )
        to_computer: Characteristic[bytes] = Characteristic(
            TO_COMPUTER,
            Characteristic.Properties.WRITE,
            Characteristic.WRITEABLE,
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
        task = asyncio.create_task(self._attend(connection, inbox))
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)

    def _written(self, connection: Connection, piece: bytes) -> None:
        if connection in self._inboxes:
            joiner, inbox = self._inboxes[connection]
            try:
                if inbox.qsize() > _MAX_WAITING:
                    raise ValueError("The phone sends too fast.")
                if (message := joiner.take(piece)) is not None:
                    inbox.put_nowait(message.decode())
            except ValueError:
                del self._inboxes[connection]
                inbox.put_nowait(None)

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
