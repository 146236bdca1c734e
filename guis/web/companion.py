"""The process that serves a session's web pages."""

import asyncio
import re
import secrets
import threading
import webbrowser
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from craniux import Client, CraniuxError, Param
from craniux.errors import require
from craniux.places import user_folder
from craniux.session.companions import Companion
from craniux.text import path_advice

from .browser import browser_command, keep_open
from .scripts import write_extension

_TOKEN = re.compile(r"[A-Za-z0-9_-]{16,128}")
_ORIGIN = re.compile(r"https?://(\[[0-9a-f:]+\]|[a-z0-9.-]+)(:\d{1,5})?")


def _titled_address(key: str, given: str) -> dict[str, str]:
    """Raises `CraniuxError` unless it ends in a site's address."""
    title, _, url = given.strip().rpartition(" ")
    if not re.match(r"https?://[^/]", url):
        raise CraniuxError(f"companions.web.{key}: '{given:.100}' must end in an address that starts with https://.")
    return {"title": title.strip() or url.split("/")[2], "url": url}


class WebServer(Companion):
    """Serves the dashboard and a lab's own pages to a browser, for the `web-pages` application."""

    address = Param("127.0.0.1", "The address to listen on. On any but loopback, the traffic is not encrypted.")
    port = Param(0, "The port to listen on; 0 for any that is free.", minimum=0, maximum=65535)
    token = Param("", "The secret in every address, of 16 to 128 letters and digits; by default a new one.")
    folder = Param("", "A folder of pages, which the dashboard lists.", path=True)
    origins: Param[list[str]] = Param(
        [], "Other sites whose pages may include the script, such as http://localhost:8000.", kind=list[str]
    )
    open_browser = Param(False, "Open the dashboard in this host's browser.")
    browser: Param[list[str]] = Param(
        [], "Chromium or its like, and any arguments: it is started with the extension, and kept open.", kind=list[str]
    )
    extension = Param("", "Where the browser's extension is put; by default in Craniux's own folder.", path=True)
    bookmarks: Param[list[str]] = Param(
        [], "Sites for the menu: each an address, or a title and then one.", kind=list[str]
    )
    search = Param("https://html.duckduckgo.com/html/?q=", "The address to which words to search for are added.")

    def run(self, client: Client, ready: Callable[[], None], ended: threading.Event) -> None:
        require("aiohttp", "web")
        if self.token and not _TOKEN.fullmatch(self.token):
            raise CraniuxError("companions.web.token: use 16 to 128 letters, digits, '-' and '_', or leave it out.")
        if self.folder and not Path(self.folder).is_dir():
            raise CraniuxError(f"companions.web.folder: there is no folder {self.folder}. {path_advice(self.folder)}")
        if "page_state" not in client.describe("application")[0]["outputs"]:
            raise CraniuxError("The web companion needs its application. Set application.engine to web-pages.")
        asyncio.run(self._serve(client, ready, ended))

    def _allowed_origins(self) -> set[str]:
        allowed = set()
        for given in self.origins:
            origin = given.strip().rstrip("/").casefold()
            if not _ORIGIN.fullmatch(origin):
                raise CraniuxError(
                    f"companions.web.origins: '{given:.100}' is no origin. Give a scheme, a host and a port "
                    "with no path or wildcard, as in http://localhost:8000."
                )
            allowed.add(origin.removesuffix(":443" if origin.startswith("https") else ":80"))
        return allowed

    def _offer_extension(self, url: str) -> Path:
        folder = Path(self.extension) if self.extension else user_folder() / "browser-extension"
        bookmarks = [_titled_address("bookmarks", each) for each in self.bookmarks]
        _titled_address("search", self.search)
        settings = {"origins": sorted(self._allowed_origins()), "bookmarks": bookmarks, "search": self.search}
        try:
            if folder.is_dir() and any(folder.iterdir()) and not (folder / "session.json").exists():
                raise OSError(0, "it holds other files")
            write_extension(folder, {"address": url, **settings})
        except OSError as error:
            raise CraniuxError(
                f"companions.web.extension: {folder} cannot be used: {error.strerror}. Name another."
            ) from None
        print(f"INFO For other sites, the browser needs the extension in {folder}.", flush=True)
        return folder

    async def _serve(self, client: Client, ready: Callable[[], None], ended: threading.Event) -> None:
        from .bridge import Bridge
        from .site import Site

        bridge = Bridge(client)
        folder = Path(self.folder) if self.folder else None
        self.token = self.token or secrets.token_urlsafe(18)
        site = Site(self.token, folder, self._allowed_origins(), bridge.serve_tab)
        async with site.listening(self.address, self.port) as url:
            print(f"INFO Open {url} in a browser. The page will flash.", flush=True)
            extension, keeper = self._offer_extension(url), None
            if self.browser:
                command = browser_command(self.browser, user_folder() / "browser-profile", extension, url)
                (keeper := threading.Thread(target=keep_open, args=(command, ended), daemon=True)).start()
            elif self.open_browser:
                threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
            # After a restart, the pages that are open find it again by themselves.
            self.port, self.open_browser = urlsplit(url).port or 0, False
            await bridge.run(ready, ended)
            if keeper:
                keeper.join()
