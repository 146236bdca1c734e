"""All that differs between Linux, macOS and Windows. Other modules ask `system`, and never which one it is."""

import sys

from craniux.system.base import System

system: System
if sys.platform == "win32":
    from craniux.system.windows import Windows

    system = Windows()
elif sys.platform == "darwin":
    from craniux.system.macos import MacOs

    system = MacOs()
elif sys.platform == "linux":
    from craniux.system.linux import Linux

    system = Linux()
else:
    from craniux.system.posix import Posix

    system = Posix()
