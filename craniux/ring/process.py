"""The entry of the four processes: `python -m craniux.ring.process ROLE`, started by a keeper."""

import faulthandler
import os
import signal
import sys
from typing import Any

from craniux.engine import registry
from craniux.errors import CraniuxError
from craniux.ring.child import Parent, PipeParent
from craniux.ring.priority import defer_this_process, favour_this_process

# The recorder may have a long run to finish and verify after its launcher has died.
_RECORDER_PATIENCE_SECONDS = 3600.0


def serve(setup: dict[str, Any], parent: Parent) -> None:
    """Run one role until the parent lets go. Each imports only its own code."""
    try:
        if setup["role"] == "recorder":
            from craniux.recording.recorder import Recorder

            Recorder(setup, parent).serve()
        elif setup["role"] == "acquisition":
            from craniux.ring.acquisition import AcquisitionNode

            AcquisitionNode(setup, parent).serve()
        else:
            from craniux.ring.relay import ApplicationNode, Relay

            (ApplicationNode if setup["role"] == "application" else Relay)(setup, parent).serve()
    except CraniuxError as error:
        parent.tell({"kind": "refusal", "text": str(error)})
        parent.gone.wait(5)


def main() -> None:
    if sys.platform != "win32":
        faulthandler.register(signal.SIGUSR1)
    if sys.argv[1] == "recorder":
        defer_this_process()
        parent = PipeParent(_RECORDER_PATIENCE_SECONDS)
    else:
        favour_this_process()
        parent = PipeParent()
    # A helper thread that has the GIL gives it back to the loop after this long, not the usual 5 ms.
    sys.setswitchinterval(0.0005)
    registry.restrict_files(parent.setup["allowed_folders"])
    serve(parent.setup, parent)
    # Everything is closed. The interpreter's own clean-up is slow, and waits for any thread that an engine left.
    os._exit(0)


if __name__ == "__main__":
    main()
