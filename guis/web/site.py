"""The web server: what it hands out, and to whom.

Every path starts with the token. It is no cookie, since a browser sends cookies to every port of a host.
"""

import asyncio
import html
import ipaddress
import mimetypes
import re
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from urllib.parse import quote, urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from craniux import CraniuxError
from craniux.text import detect_encoding

from .scripts import PAGES, page_script

MOST_MESSAGE_BYTES = 256 * 1024
_MOST_PAGE_BYTES = 8 << 20
_MOST_APPS = 40
_HTML = (".html", ".htm")
_TITLE = re.compile(rb"<title[^>]{0,200}>([^<]{1,400})<", re.IGNORECASE)
_DOCTYPE = re.compile(rb"(\xef\xbb\xbf)?\s*(<!--.{0,4000}?-->\s*)?(<!doctype[^>]{0,400}>)?", re.IGNORECASE | re.DOTALL)
_OWN_SCRIPT = re.compile(rb"<script[^>]{0,400}craniux\.js", re.IGNORECASE)
_MOST_TEXT_BYTES = 1 << 20
_PLAIN_STYLE = """<style>body { margin: 1em 2em; font: 20px system-ui, sans-serif }
pre { white-space: pre-wrap; font: inherit }
img, video, embed { max-width: 100%; max-height: 75vh } embed { width: 100%; height: 75vh }</style>"""
_TAGS = {
    "image": '<img src="?raw" alt="The picture">',
    "video": '<video src="?raw" autoplay controls></video>',
    "audio": '<audio src="?raw" autoplay controls></audio>',
    "application/pdf": '<embed src="?raw">',
}
# Windows takes these from its registry, where they are often wrong.
_TYPES = {".js": "text/javascript; charset=utf-8", ".mjs": "text/javascript; charset=utf-8", ".css": "text/css"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "frame-ancestors 'self'",
}


def file_within(folder: Path, name: str) -> Path | None:
    """The file of that name, unless it is hidden or lies outside the folder, be it through a link."""
    if any(not part or part[0] == "." or re.search(r"[\\:\0]", part) for part in name.split("/")):
        return None
    with suppress(OSError, ValueError, RuntimeError):
        path = (folder / name).resolve()
        if path.is_relative_to(folder.resolve()) and path.is_file():
            return path
    return None


def list_apps(folder: Path) -> list[dict[str, str]]:
    """The title and address of each page in a folder, and of each subfolder's index.html."""
    apps = []
    with suppress(OSError):
        for entry in sorted(folder.iterdir()):
            name = entry.name if entry.suffix.casefold() in _HTML else f"{entry.name}/index.html"
            with suppress(OSError, UnicodeError):
                if path := file_within(folder, name):
                    with path.open("rb") as file:
                        found = _TITLE.search(file.read(1 << 16))
                    title = html.unescape(found[1].decode(errors="replace")).strip() if found else ""
                    apps.append({"title": title or entry.stem, "address": f"apps/{quote(name)}"})
    return apps[:_MOST_APPS]


def _is_this_host(host: str, address: str) -> bool:
    """Any other name may be one that a site has pointed at this host."""
    with suppress(ValueError):
        name = urlsplit(f"//{host}").hostname or ""
        return name in ("localhost", address.casefold(), socket.gethostname().casefold()) or bool(
            ipaddress.ip_address(name)
        )
    return False


class Site:
    """`serve_tab` is given the socket of each page that connects, and whether it speaks for another site."""

    def __init__(
        self,
        token: str,
        folder: Path | None,
        origins: set[str],
        serve_tab: Callable[[web.WebSocketResponse, bool], Awaitable[None]],
    ) -> None:
        self._token, self._folder, self._origins, self._serve_tab = token, folder, origins, serve_tab
        self._address = ""

    @asynccontextmanager
    async def listening(self, address: str, port: int) -> AsyncIterator[str]:
        """Serve, and give the dashboard's address."""

        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            self._admit(request)
            try:
                return await handler(request)
            except web.HTTPClientError as error:
                if not _is_navigation(request):
                    raise
                # A page without the script would leave its user with nothing to choose.
                return self._own_page(error.text or "", "", error.status)

        async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
            response.headers.update(_HEADERS)

        self._address = address
        app = web.Application(middlewares=[guard])
        app.on_response_prepare.append(add_headers)
        app.router.add_get("/{token}/socket", self._socket)
        app.router.add_get("/{token}/craniux.js", self._script)
        app.router.add_get("/{token}/apps.json", self._apps)
        app.router.add_get("/{token}/apps/{name:.*}", self._lab_file)
        app.router.add_get("/{token}/{name:[^/]*}", self._own_file)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, address or "127.0.0.1", port).start()
            except (OSError, UnicodeError) as error:
                raise CraniuxError(
                    f"The web pages cannot be served on {address}, port {port}: {error}. "
                    "Change companions.web.address or companions.web.port."
                ) from None
            host, port = runner.addresses[0][:2]
            host = socket.gethostname() if ipaddress.ip_address(host).is_unspecified else host
            yield f"http://{f'[{host}]' if ':' in host else host}:{port}/{self._token}/"
        finally:
            await runner.cleanup()

    def _admit(self, request: web.Request) -> None:
        given = request.raw_path.split("/")[1:2]
        if not (given and secrets.compare_digest(given[0].encode(errors="replace"), self._token.encode())):
            raise web.HTTPForbidden(text="Use the whole address that the session's log gives.")
        if not _is_this_host(request.host, self._address):
            raise web.HTTPForbidden(text="Use this host's address, and no other name for it.")
        origin = request.headers.get("Origin")
        # Only an extension that has been given the token gets this far.
        is_trusted = origin is None or origin.startswith("chrome-extension://")
        if not is_trusted and str(origin).casefold() not in {f"http://{request.host}".casefold(), *self._origins}:
            raise web.HTTPForbidden(text="This site is not among the session's companions.web.origins.")

    async def _socket(self, request: web.Request) -> web.StreamResponse:
        if "Origin" not in request.headers:
            raise web.HTTPForbidden(text="Only a page may connect.")
        connection = web.WebSocketResponse(max_msg_size=MOST_MESSAGE_BYTES, heartbeat=10, compress=False)
        await connection.prepare(request)
        await self._serve_tab(connection, "site" in request.query)
        return connection

    async def _script(self, request: web.Request) -> web.StreamResponse:
        return web.Response(text=page_script(), content_type="text/javascript")

    async def _apps(self, request: web.Request) -> web.StreamResponse:
        return web.json_response(await asyncio.to_thread(list_apps, self._folder) if self._folder else [])

    async def _own_file(self, request: web.Request) -> web.StreamResponse:
        return _respond(file_within(PAGES, request.match_info["name"] or "index.html"))

    async def _lab_file(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info["name"]
        path = self._folder and file_within(self._folder, name + "index.html" * (name[-1:] in ("", "/")))
        if not path or (path.suffix.casefold() not in _HTML and not _is_navigation(request)):
            return _respond(path)
        if path.suffix.casefold() not in _HTML:
            return self._own_page(path.name, await asyncio.to_thread(_shown, path))
        if path.stat().st_size > _MOST_PAGE_BYTES:
            raise web.HTTPForbidden(text=f"This page is over the limit of {_MOST_PAGE_BYTES >> 20} MB.")
        return self._with_script(await asyncio.to_thread(path.read_bytes))

    def _own_page(self, title: str, body: str, status: int = 200) -> web.Response:
        words = html.escape(title)
        page = f'<!doctype html><meta charset="utf-8"><title>{words}</title>{_PLAIN_STYLE}<h1>{words}</h1>{body}'
        response = self._with_script(page.encode(errors="replace"))
        response.set_status(status)
        return response

    def _with_script(self, page: bytes) -> web.Response:
        """It goes before any script of the page's, which might raise an alert. One that is there twice runs once."""
        charset = None
        with suppress(UnicodeError):
            page, charset = (
                page.decode("utf-16" if page[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8").encode(),
                "utf-8",
            )
        # A page that has it already has its own attributes on it.
        script = b"" if _OWN_SCRIPT.search(page) else f'<script src="/{self._token}/craniux.js"></script>'.encode()
        start = found.end() if (found := _DOCTYPE.match(page)) else 0
        return web.Response(body=page[:start] + script + page[start:], content_type="text/html", charset=charset)


def _is_navigation(request: web.Request) -> bool:
    is_top = request.headers.get("Sec-Fetch-Dest", "document") == "document"
    return is_top and request.headers.get("Accept", "").startswith("text/html") and "raw" not in request.query


def _shown(path: Path) -> str:
    """A file that is no page, as part of one."""
    kind = mimetypes.guess_type(path.name)[0] or "text/plain"
    if tag := _TAGS.get(kind) or _TAGS.get(kind.partition("/")[0]):
        return tag
    with path.open("rb") as file:
        content = file.read(_MOST_TEXT_BYTES)
    with suppress(UnicodeError):
        if "\0" not in (text := content.decode(detect_encoding(content), "replace")):
            return f"<pre>{html.escape(text)}</pre>"
    return "<p>This kind of file cannot be shown here.</p>"


def _respond(path: Path | None) -> web.StreamResponse:
    if not path:
        raise web.HTTPNotFound(text="There is no such page.")
    kind = _TYPES.get(path.suffix.casefold())
    return web.FileResponse(path, headers={"Content-Type": kind} if kind else None)
