"""The process that `craniux home` starts for its phones. It only carries text: the service decides who may do what."""

import asyncio
import os
import sys
import threading
from typing import Any

from craniux import wire
from craniux.errors import require
from craniux.transport import child

from .switchboard import Switchboard

_RETRY_SECONDS = 3.0
_LINKS = {"web": "The web page", "bluetooth": "Bluetooth"}


async def _keep_serving(link: str, switchboard: Switchboard, setup: dict[str, Any]) -> None:
    """A network or an adapter may come long after the boot, and neither link needs the other."""
    while True:
        try:
            await getattr(require(f"{__package__}.{link}", "home"), f"serve_{link}")(switchboard, setup)
        except Exception as error:
            switchboard.tell(link, f"{_LINKS[link]} is not available, and is tried again: {error or repr(error)}")
        await asyncio.sleep(_RETRY_SECONDS)


async def _serve() -> None:
    incoming, outgoing = child.take_pipes()
    if not (first := wire.read_frame(incoming)):
        return
    setup, loop = wire.unpack(first), asyncio.get_running_loop()
    switchboard = Switchboard(lambda *message: wire.write_frame(outgoing, wire.pack(message)), setup["first_number"])

    def listen() -> None:
        while frame := wire.read_frame(incoming):
            loop.call_soon_threadsafe(switchboard.deliver, *wire.unpack(frame))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    links = ["web", "bluetooth"] if setup["bluetooth"] else ["web"]
    await asyncio.gather(*(_keep_serving(link, switchboard, setup) for link in links))


if __name__ == "__main__":
    if "--check" in sys.argv:
        for name in _LINKS:
            require(f"{__package__}.{name}", "home")
    else:
        asyncio.run(_serve())
