"""Names for formats that know only ASCII."""

import logging
import re
import unicodedata
from collections.abc import Callable, Sequence

from craniux.errors import listing
from craniux.recording.annotations import distinct_names

log = logging.getLogger("craniux")


def in_ascii(text: str) -> str:
    """Without accents, with u for µ, and with _ for whatever else ASCII lacks."""
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return re.sub(r"[^ -~]", "_", bare.replace("μ", "u"))


def channel_names(names: Sequence[str], longest: int, allowed: Callable[[str], str] = str) -> list[str]:
    """Distinct names in ASCII."""
    return distinct_names(names, lambda name: allowed(in_ascii(name).strip()) or "_", longest)


def told(names: Sequence[str], legal: list[str]) -> list[str]:
    """The `legal` names, after saying which had to change."""
    if renamed := [f"'{old}' is '{new}'" for old, new in zip(names, legal, strict=True) if old != new]:
        log.warning("This format cannot hold every channel's name, so %s.", listing(renamed))
    return legal
