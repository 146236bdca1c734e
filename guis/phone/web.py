"""Serves the page, and the WebSocket link. The page holds nothing of the subject's, so anyone may load it."""

import asyncio
import ssl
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


async def serve_web(switchboard: Switchboard, setup: dict[str, Any]) -> None:
    files = {path.name: path for path in PAGE.iterdir() if path.suffix in _TYPES}

    async def file(request: web.Request) -> web.Response:
        if not (path := files.get(request.match_info["name"] or "index.html")):
            raise web.HTTPNotFound
        return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix], charset="utf-8", headers=_HEADERS)

    async def link(request: web.Request) -> web.WebSocketResponse:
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

    context = None
    if setup["certificate"]:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(setup["certificate"], setup["key"])
    app = web.Application()
    app.add_routes([web.get("/link", link), web.get("/{name:[^/]*}", file)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        await web.TCPSite(runner, setup["address"], setup["port"], ssl_context=context).start()
        switchboard.tell("web", "")
        await asyncio.Future()
    finally:
        await runner.cleanup()
