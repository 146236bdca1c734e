"""The entry of the four processes: `python -m craniux.ring.main ROLE`."""

import gc

if __name__ == "__main__":
    # Imports are most of a restart, and make no garbage to speak of.
    gc.disable()

import os
import sys
import traceback

from craniux import wire
from craniux.engine import registry
from craniux.errors import CraniuxError
from craniux.messages.setup import RecorderSetup
from craniux.messages.to_parent import Refusal
from craniux.ring.stand_in import standing_by
from craniux.system import system
from craniux.transport.child import Parent, PipeParent
from craniux.transport.realtime import keep_off


def serve(role: str, packed_setup: bytes, parent: Parent) -> None:
    """Run one role until the parent lets go. Each imports only its own code."""
    try:
        if role == "recorder":
            from craniux.recording.recorder import Recorder

            setup = wire.unpack_as(RecorderSetup, packed_setup)
            if not setup.as_thread:
                keep_off(setup.ring_cores)
                gc.freeze()
                gc.enable()
            Recorder(setup, parent).serve()
        else:
            _serve_engine(packed_setup, parent)
    except CraniuxError as error:
        parent.tell(Refusal(str(error)))
        parent.gone.wait(5)


def _serve_engine(packed_setup: bytes, parent: Parent) -> None:
    from craniux.messages.to_engine import EngineSetup
    from craniux.ring.engine_process import EngineProcess
    from craniux.ring.relay import ApplicationProcess, RelayProcess
    from craniux.ring.requests import EngineRequests

    setup = wire.unpack_as(EngineSetup, packed_setup)
    if not setup.as_thread:
        registry.restrict_files(setup.placement.allowed_folders)
    if setup.role == "acquisition":
        from craniux.ring.acquisition import AcquisitionProcess

        process: EngineProcess = AcquisitionProcess(setup, parent)
    else:
        process = (ApplicationProcess if setup.role == "application" else RelayProcess)(setup, parent)
    process.serve(EngineRequests(process))


def main() -> None:
    role = sys.argv[1]
    if role == "acquisition":
        # Before the set-up is read, so that a spare has it behind it.
        import craniux.ring.acquisition  # noqa: F401
    system.prepare_stack_dump()
    if role == "recorder":
        system.stay_prompt()
        system.defer_this_process()
    else:
        system.favour_this_process()
    parent = PipeParent()
    # A helper thread that has the GIL gives it back to the loop after this long, not the usual 5 ms.
    sys.setswitchinterval(0.0005)
    try:
        with standing_by(None if role == "application" else parent.pulse):
            serve(role, parent.packed_setup, parent)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    # Everything is closed. The interpreter's own clean-up is slow, and waits for any thread that an engine left.
    os._exit(0)


if __name__ == "__main__":
    main()
