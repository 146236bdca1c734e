"""Files and folders that only this user can open, from their first moment. A mode such as 0600 does nothing here."""

import sys

assert sys.platform == "win32"

import ctypes
from ctypes import wintypes
from functools import cache
from pathlib import Path

_TOKEN_QUERY, _TOKEN_USER = 8, 1
_WRITE, _CREATE_NEW, _NORMAL = 0x40000000, 1, 0x80
_NO_HANDLE = wintypes.HANDLE(-1)

_kernel, _security = (ctypes.WinDLL(name, use_last_error=True) for name in ("kernel32", "advapi32"))
_kernel.CreateFileW.restype = wintypes.HANDLE


class _Attributes(ctypes.Structure):
    _fields_ = (("length", wintypes.DWORD), ("descriptor", ctypes.c_void_p), ("is_inherited", wintypes.BOOL))


def _require(succeeded: object) -> None:
    if not succeeded:
        raise ctypes.WinError(ctypes.get_last_error())


def _user() -> str:
    """Not "the owner", which is all administrators for a file that was made as one."""
    token, size, text = wintypes.HANDLE(), wintypes.DWORD(), wintypes.LPWSTR()
    # It begins with a pointer to the user's identifier, which follows.
    found = (ctypes.c_void_p * 64)()
    _require(_security.OpenProcessToken(wintypes.HANDLE(-1), _TOKEN_QUERY, ctypes.byref(token)))
    try:
        _require(_security.GetTokenInformation(token, _TOKEN_USER, found, ctypes.sizeof(found), ctypes.byref(size)))
    finally:
        _kernel.CloseHandle(token)
    _require(_security.ConvertSidToStringSidW(ctypes.c_void_p(found[0]), ctypes.byref(text)))
    return str(text.value)


@cache
def _private(inheritance: str) -> _Attributes:
    """All rights for the user, and none from the folder above."""
    rights, descriptor = f"D:P(A;{inheritance};FA;;;{_user()})", ctypes.c_void_p()
    _require(_security.ConvertStringSecurityDescriptorToSecurityDescriptorW(rights, 1, ctypes.byref(descriptor), None))
    return _Attributes(ctypes.sizeof(_Attributes), descriptor, False)


def create_file(path: Path) -> None:
    handle = _kernel.CreateFileW(str(path), _WRITE, 0, ctypes.byref(_private("")), _CREATE_NEW, _NORMAL, None)
    _require(handle != _NO_HANDLE.value)
    _kernel.CloseHandle(wintypes.HANDLE(handle))


def create_folder(path: Path) -> None:
    """What is made in it is private too."""
    _require(_kernel.CreateDirectoryW(str(path), ctypes.byref(_private("OICI"))))
