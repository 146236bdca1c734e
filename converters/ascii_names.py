"""Names for formats that know only ASCII."""

import logging
import re
import unicodedata
from collections.abc import Sequence

from craniux.errors import listing
from craniux.recording.annotations import distinct_names

log = logging.getLogger("craniux")


def in_ascii(text: str) -> str:
    """Without accents, with u for µ, and with _ for whatever else ASCII lacks."""
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return re.sub(r"[^ -~]", "_", bare.replace("μ", "u"))


def channel_names(names: Sequence[str], longest: int) -> list[str]:
    """Distinct names in ASCII. It says which had to change."""
    legal = distinct_names(names, lambda name: in_ascii(name).strip() or "_", longest)
    if renamed := [f"'{old}' is '{new}'" for old, new in zip(names, legal, strict=True) if old != new]:
        log.warning("A channel's name can have %d ASCII characters in this format, so %s.", longest, listing(renamed))
    return legal
