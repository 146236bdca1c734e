"""What can be tried of other systems from here. `tests/systems` has what runs on them."""

import os
import re
import subprocess
import sys

import pytest

from craniux.system import base, system, windows_names
from craniux.text import resolve_path
from craniux.transport.network import Network, new_key
from tests.support import ROOT, write

# As its manual has it: F_FULLFSYNC is 51, and a file system without it says so.
AS_MACOS = """
import errno, fcntl, os, sys
import craniux.system.posix
sys.platform, fcntl.F_FULLFSYNC, calls, failure = "darwin", 51, [], getattr(errno, sys.argv[1], 0)
def control(descriptor, command):
    calls.append(command)
    if failure:
        raise OSError(failure, "")
fcntl.fcntl, os.fsync = control, lambda descriptor: calls.append("fsync")
from craniux.system.macos import MacOs
try:
    MacOs().sync(1)
except OSError:
    calls.append("failed")
print(*calls)
"""


def test_only_one_package_asks_which_system_this_is():
    asking = re.compile(r"sys\.platform|os\.name\b|hasattr\(os,|os\.fsync\(|import (fcntl|msvcrt|winreg|pwd|grp)")
    paths = [
        path
        for folder in ("craniux", "engines", "launcher", "guis", "converters")
        for path in (ROOT / folder).rglob("*.py")
    ]
    assert {path.parent.name for path in paths if asking.search(path.read_text("utf-8"))} == {"system"}


@pytest.mark.skipif(sys.platform == "win32", reason="it needs fcntl")
@pytest.mark.parametrize(("failure", "calls"), [("none", "51"), ("ENOTSUP", "51 fsync"), ("EIO", "51 failed")])
def test_macos_syncs_through_the_drives_cache_and_hides_no_failure(failure, calls):
    assert (
        subprocess.run([sys.executable, "-c", AS_MACOS, failure], capture_output=True, text=True).stdout.strip()
        == calls
    )


def test_an_option_that_sockets_refuse_is_not_set(monkeypatch):
    assert not base.accepts_tcp_option(9999)
    network, limits = Network(new_key()), []
    for allowed in (True, False):
        monkeypatch.setattr(type(system), "can_limit_retransmission", lambda self, allowed=allowed: allowed)
        limits.append(network.socket(0).tcp_maxrt)
    network.close()
    assert limits == [5000, 0]


@pytest.mark.parametrize(
    ("path", "said"),
    [
        (r"C:\Lab Data\console\CON_S001R01.h5", ""),
        (r"\\?\C:\a.h5", ""),
        (r"\\lab\share\a.h5", ""),
        ("dec 12:30.json", "no ':'"),
        (r"runs\what?\a.json", "no '?'"),
        ('C:\\Lab Data"', "before a closing quote"),
        (r"engines\Aux.py", "'Aux.py' for a device"),
    ],
)
def test_the_names_that_windows_refuses(path, said):
    problem = windows_names.name_problem(path)
    assert said in problem and bool(said) == bool(problem)


def test_on_windows_only_paths_are_filled_in():
    for name in ("runs", "a.h5", "b.h5", "x=a.h5"):
        write(name, "")
    assert windows_names.expanded(["?.h5", "~/a"]) == ["a.h5", "b.h5", os.path.expanduser("~/a")]
    for arguments in (
        ["~ 5 s late", "run?", "*", "5%PATH% $PATH", "*.edf", "x=*.h5"],
        ["ctl", "--dir", "runs", "note", "~/2 of the trials", "*.h5"],
        ["ctl", "bad", "~\\tired"],
        ["mark", "a.h5", "--bad", "*.h5"],
    ):
        assert windows_names.expanded(arguments) == arguments


def test_a_path_may_come_with_explorers_quotes():
    assert resolve_path('"my runs"') == resolve_path("my runs")
