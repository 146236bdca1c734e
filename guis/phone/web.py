"""Serves the page, and the WebSocket link. The page holds nothing of the subject's, so anyone may load it.

A private link shares its port with plain HTTP, on which there is only the page that has a phone trust it.
"""

import asyncio
import os
import socket as sockets
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from aiohttp import WSMsgType, web

from .framing import MAX_MESSAGE_BYTES
from .switchboard import Switchboard

PAGE = Path(__file__).parent / "page"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
    ".webmanifest": "application/manifest+json",
}
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}
_PLAIN_FILES = ("trust.js", "style.css")
_TLS_HANDSHAKE = b"\x16"
_SECONDS_TO_SPEAK, _MOST_SILENT = 10.0, 64


class _Doorway:
    """Gives each connection to the server, with TLS or without, as its first byte asks."""

    def __init__(self, server: web.Server, certificate: str, key: str) -> None:
        self._server, self._files = server, (certificate, key)
        self._loaded_at = 0
        self._greeting: dict[asyncio.Task[None], None] = {}
        self._load()

    def _load(self) -> None:
        """The service makes a new certificate when the computer's address changes."""
        if (changed_at := os.stat(self._files[0]).st_mtime_ns) != self._loaded_at:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            context.load_cert_chain(*self._files)
            self._context, self._loaded_at = context, changed_at

    async def serve(self, listener: sockets.socket) -> None:
        while True:
            connection, _ = await asyncio.get_running_loop().sock_accept(listener)
            if len(self._greeting) >= _MOST_SILENT:
                next(iter(self._greeting)).cancel()
            self._greeting[task := asyncio.create_task(self._greet(connection))] = None
            task.add_done_callback(self._greeting.pop)

    async def _greet(self, connection: sockets.socket) -> None:
        first = None
        try:
            async with asyncio.timeout(_SECONDS_TO_SPEAK):
                while first is None:
                    try:
                        first = connection.recv(1, sockets.MSG_PEEK)
                    except BlockingIOError:
                        await asyncio.sleep(0.005)
                with suppress(OSError):
                    self._load()
                context = self._context if first == _TLS_HANDSHAKE else None
                await asyncio.get_running_loop().connect_accepted_socket(self._server, connection, ssl=context)
        except (OSError, asyncio.CancelledError):
            # Once it has spoken, the event loop closes it.
            if first is None:
                connection.close()


async def serve_web(switchboard: Switchboard, setup: dict[str, Any]) -> None:
    files = {path.name: path for path in PAGE.iterdir() if path.suffix in _TYPES}
    is_private = bool(setup["certificate"])

    async def file(request: web.Request) -> web.Response:
        name = request.match_info["name"] or "index.html"
        if name == "authority.crt" and setup.get("authority"):
            # Safari offers to install it if it is no attachment, and Android can install it only from a file.
            saved = {"Content-Disposition": "attachment; filename=craniux.crt"}
            headers = saved if "Android" in request.headers.get("User-Agent", "") else {}
            return web.Response(text=setup["authority"], content_type="application/x-x509-ca-cert", headers=headers)
        if is_private and not request.secure:
            name = {"index.html": "trust.html"}.get(name, name if name in _PLAIN_FILES else "")
        if not (path := files.get(name)):
            raise web.HTTPNotFound
        return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix], charset="utf-8", headers=_HEADERS)

    async def link(request: web.Request) -> web.WebSocketResponse:
        if is_private and not request.secure:
            raise web.HTTPForbidden(text="The link is private. Open this address in the phone's browser to move over.")
        # Another site's page in the subject's browser could otherwise use up the guesses.
        if urlsplit(request.headers.get("Origin", f"//{request.host}")).netloc != request.host:
            raise web.HTTPForbidden
        socket = web.WebSocketResponse(max_msg_size=MAX_MESSAGE_BYTES, compress=False, timeout=1)
        await socket.prepare(request)

        async def receive() -> str | None:
            message = await socket.receive()
            return str(message.data) if message.type == WSMsgType.TEXT else None

        await switchboard.attend(receive, socket.send_str)
        await socket.close()
        return socket

    app = web.Application()
    app.add_routes([web.get("/link", link), web.get("/{name:[^/]*}", file)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        if is_private and runner.server:
            doorway = _Doorway(runner.server, setup["certificate"], setup["key"])
            family = sockets.AF_INET6 if ":" in setup["address"] else sockets.AF_INET
            with sockets.create_server((setup["address"], setup["port"]), family=family) as listener:
                listener.setblocking(False)
                switchboard.tell("web", "")
                await doorway.serve(listener)
        await web.TCPSite(runner, setup["address"], setup["port"]).start()
        switchboard.tell("web", "")
        await asyncio.Future()
    finally:
        await runner.cleanup()
