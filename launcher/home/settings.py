"""The service's folder, and `home.toml` in it: what the lab decides, and the phone cannot change."""

import ipaddress
import json
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from pydantic import Field

from craniux import wire
from craniux.errors import CraniuxError
from craniux.places import write_private
from craniux.schema import Changes, Table, checked
from craniux.system import system
from craniux.text import read_text, resolve_path

FORMAT_VERSION = 1
_MAX_BYTES = 100_000
_MAX_JSON_BYTES = 20_000_000


class PhoneTable(Table):
    address: str = Field(default="127.0.0.1", min_length=1)
    port: int = Field(default=8470, ge=1, le=65535)
    url: str = ""
    certificate: str = ""
    key: str = ""
    bluetooth: str = ""
    private: bool | None = None
    required: bool = True


class StorageTable(Table):
    folder: str = ""
    seconds: float = Field(default=30, gt=0)


class UpdateTable(Table):
    remote: str = ""
    branch: str = "main"
    checkout: str = ""
    hours: float = Field(default=6, gt=0)
    install: list[str] = Field(default_factory=list)
    check: list[str] = Field(default_factory=list)


class HomeTable(Table):
    subject: str = Field(default="anonymous", min_length=1, max_length=200)
    run_minutes: float = Field(default=60, gt=0)
    emulate: bool = False
    set: Changes = Field(default_factory=dict)


@dataclass
class Home:
    folder: Path
    about: HomeTable
    phone: PhoneTable
    storage: StorageTable
    update: UpdateTable

    @property
    def runs(self) -> Path:
        return self.folder / "runs"

    @property
    def own_certificate(self) -> Path:
        """With its key, as the service's own authority issues it."""
        return self.folder / "private" / "server.pem"

    @property
    def has_own_authority(self) -> bool:
        """Whether the service makes its own certificates. On loopback a link is private without."""
        phone, is_loopback = self.phone, self.phone.address == "localhost"
        with suppress(ValueError):
            is_loopback = ipaddress.ip_address(phone.address).is_loopback
        return not phone.certificate and (not is_loopback if phone.private is None else phone.private)

    @property
    def is_url_own(self) -> bool:
        """Whether `phone.url` is this service's, and not a site that only hosts the page."""
        with suppress(ValueError):
            return not self.phone.url or urlsplit(self.phone.url).port == self.phone.port
        return False

    def path(self, typed: str) -> Path:
        return resolve_path(typed, self.folder)


T = TypeVar("T", bound=Table)


def load_home(folder: Path) -> Home:
    path = folder.absolute() / "home.toml"
    if not path.is_file():
        raise CraniuxError(f"There is no {path}. Give another --dir, or make it with: craniux home init")
    try:
        table = tomllib.loads(read_text(path, _MAX_BYTES))
    except (ValueError, RecursionError) as error:
        raise CraniuxError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, and a Windows path single ones."
        ) from None
    wire.check_nesting(table, str(path))
    if (version := table.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        advice = "Update it." if isinstance(version, int) else "Write it as a whole number, without quotes."
        raise CraniuxError(f"{path} has format {version!r:.20}, and this Craniux reads {FORMAT_VERSION}. {advice}")

    def part(kind: type[T], name: str) -> T:
        return checked(kind, table.pop(name, {}), f"{name}.")

    try:
        parts = part(PhoneTable, "phone"), part(StorageTable, "storage"), part(UpdateTable, "update")
        home = Home(path.parent, checked(HomeTable, table, ""), *parts)
    except CraniuxError as error:
        raise CraniuxError(f"{path}: {error}", error.key) from None
    if bool(home.phone.certificate) != bool(home.phone.key):
        raise CraniuxError(f"{path}: HTTPS needs both phone.certificate and phone.key.")
    if home.update.remote and not home.update.checkout:
        raise CraniuxError(f"{path}: updates need update.checkout, the git folder that Craniux is installed from.")
    if home.storage.folder and home.path(home.storage.folder).resolve() == home.runs.resolve():
        raise CraniuxError(f"{path}: storage.folder is the folder of the runs themselves. Name another.")
    return home


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Whole or not at all, also across a power cut."""
    write_private(path, json.dumps({"format_version": FORMAT_VERSION, **content}, ensure_ascii=False, indent=1))
    system.sync_folder(path.parent)


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path, _MAX_JSON_BYTES))
        if content.pop("format_version") != FORMAT_VERSION:
            raise CraniuxError(f"{path} was written by a newer Craniux. Update this one.")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise CraniuxError(f"{path} is damaged.") from None
    return dict(content)
