import subprocess
import sys

import pytest

from craniux import CraniuxError, wire
from craniux.messages import to_agent, to_engine, to_recorder, to_session
from craniux.messages.request import Ping, Request
from craniux.messages.states import SESSION_MOVES
from craniux.session.lifecycle import Lifecycle
from craniux.transport.calls import CALLS, Call, Handlers, Reply, pack_call
from tests.support import ROOT, need_module, write


class Holder:
    def on_hold(self, request: to_engine.Hold) -> bool:
        return request.seconds > 1


def reply_to(call):
    return wire.unpack_as(Reply, Handlers(Holder()).answer(call))


def test_a_request_arrives_as_its_type_and_is_answered_with_its_own():
    request = to_engine.Hold(2.0)
    assert reply_to(CALLS.decode(pack_call(request, b"1"))).answer_to(request) is True
    with pytest.raises(CraniuxError, match="Expected `bool`"):
        Reply(b"1", "yes").answer_to(request)


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        ("hodl", {}, "no request 'hodl'"),
        ("hold", {}, "missing required field `seconds`"),
        ("hold", {"seconds": 1.0, "secnds": 1.0}, "unknown field `secnds`"),
        ("hold", {"seconds": "1"}, "Expected `float`"),
    ],
)
def test_a_wrong_request_is_refused_where_it_arrives(kind, arguments, cause):
    assert cause in reply_to(Call(b"1", kind, arguments)).error


def test_a_handler_must_have_the_name_and_the_answer_of_its_request():
    class Misnamed:
        def on_pong(self, request: Ping) -> None: ...

    class Mistyped:
        def on_ping(self, request: Ping) -> int: ...

    for server in (Misnamed(), Mistyped()):
        with pytest.raises(TypeError, match="must be called on_ping and return"):
            Handlers(server)


def test_every_declared_request_is_served():
    from craniux.launcher.agent import Agent
    from craniux.recording.recorder import Recorder
    from craniux.ring.acquisition import AcquisitionProcess
    from craniux.ring.relay import ApplicationProcess
    from craniux.ring.requests import EngineRequests
    from craniux.session.requests import ClientRequests
    from craniux.session.thread import SessionThread

    servers = {
        to_agent: [Agent],
        to_recorder: [Recorder],
        to_engine: [EngineRequests, AcquisitionProcess, ApplicationProcess],
        to_session: [ClientRequests, SessionThread],
    }
    for module, classes in servers.items():
        declared = [each for each in Request.__subclasses__() if each.__module__ == module.__name__]
        assert len(declared) >= 5
        for method in (f"on_{each.request_name()}" for each in declared):
            assert any(hasattr(each, method) for each in classes), f"add {method} to one of {classes}"


def test_a_misspelt_request_field_or_state_is_a_type_error(tmp_path):
    need_module("mypy")
    lines = [
        "from craniux.messages import to_engine",
        "from craniux.messages.request import Answer, Request",
        "from craniux.messages.status import SessionStatus",
        "def call(request: Request[Answer]) -> Answer: raise NotImplementedError",
        "status: SessionStatus",
        "call(to_engine.Pause()).run + status['run']",
        "call(to_engine.Puase())",
        "call(to_engine.Hold(secnds=1))",
        "call(to_engine.Pause()).rnu",
        "status['blok']",
        "status['state'] = 'runing'",
    ]
    path = write("misspelt.py", "\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--config-file=", "--follow-imports=silent", "--ignore-missing-imports"]
    done = subprocess.run([*command, f"--cache-dir={tmp_path}/cache", path], cwd=ROOT, capture_output=True, text=True)
    assert {int(line.split(":")[1]) for line in done.stdout.splitlines() if ": error:" in line} == {7, 8, 9, 10, 11}


def test_a_session_makes_only_the_listed_moves():
    lifecycle = Lifecycle()
    for state in ("suspended", "running", "suspended", "stopping", "stopped"):
        for wrong in SESSION_MOVES.keys() - set(SESSION_MOVES[lifecycle.state]):
            with pytest.raises(RuntimeError):
                lifecycle.move_to(wrong)
        lifecycle.move_to(state)
    assert lifecycle.state == "stopped"
