"""Makes a message fit for the phone. The log has it whole."""

import re

_MOST_CHARACTERS = 500
_TRACEBACK = re.compile(r"(?:Traceback \(most recent call last\):\n)?(?:^  .*\n)+", re.MULTILINE)
_TECHNICAL = re.compile(
    r"""\[(?:Errno|WinError|SSL:?)\ [^\]]*\]:?
    | \(?\b(?:errno|error\ (?:code|number)|error|status)[\ =:]+-?(?:0x[0-9a-f]+|\d+)\b\)?,?
    | \(_ssl\.c:\d+\) | \[0x[0-9a-f]+\] | \ with\ code\ -?\d+ | \ in\ block\ \d+
    | \b[\w.]*[a-z](?-i:Error|Exception)\b:?""",
    re.VERBOSE | re.IGNORECASE,
)
# As in the text of an exception that holds another: (13, 'Permission denied').
_NUMBERED = re.compile(r"""\(-?\d+, ['"]([^'"]*)['"][^)]*\)""")
_FOLDERS = re.compile(r"""(?<![^\s('"])(?:/|[A-Z]:\\)(?:[^/\\\s]+[/\\]){2,}""")


def plain_words(text: str) -> str:
    """Without error numbers, the names of exceptions, a traceback, or the folders of a long path."""
    plain = _TECHNICAL.sub("", _NUMBERED.sub(r" \1", _FOLDERS.sub("", _TRACEBACK.sub("", text[-20_000:]))))
    words = re.sub(r" ([.,:])(?= |$)", r"\1", " ".join(plain.replace("()", "").split()))
    return words[:_MOST_CHARACTERS] or ("That failed. The lab's log says why." if text else "")
