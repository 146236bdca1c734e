"""A disk whose sync fails once, as on Linux: the pages that were not synced are gone, and the next sync succeeds.

The rig's processes import a copy of this file as `sitecustomize`. It acts when the file `fail-sync` lies beside it.
"""

# It uses calls that Windows lacks, and never there.
# mypy: disable-error-code="attr-defined"

import os
import stat

_TRIGGER = os.path.join(os.path.dirname(__file__), "fail-sync")
_INPUT_OUTPUT_ERROR = 5
_real_sync = os.fsync
_synced_sizes: dict[int, int] = {}


def _sync(descriptor: int) -> None:
    facts = os.fstat(descriptor)
    synced = _synced_sizes.get(facts.st_ino, facts.st_size)
    is_journal = stat.S_ISREG(facts.st_mode) and synced < facts.st_size and os.path.exists(_TRIGGER)
    if is_journal and os.pread(descriptor, 4, 0) == b"\x89CXJ":
        os.unlink(_TRIGGER)
        os.pwrite(descriptor, bytes(facts.st_size - synced), synced)
        raise OSError(_INPUT_OUTPUT_ERROR, os.strerror(_INPUT_OUTPUT_ERROR))
    _real_sync(descriptor)
    _synced_sizes[facts.st_ino] = facts.st_size


if __name__ == "sitecustomize":
    os.fsync = _sync  # type: ignore[assignment]
