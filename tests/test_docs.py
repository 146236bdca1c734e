"""The manual is executed, and its commands and links are checked.

| a fence opened with | is |
|---|---|
| `sh run` | run by bash, which stops at the first command that fails |
| `python run` | run in one interpreter for the page, so later blocks see earlier names |
| `toml file=NAME` (any language) | written to NAME |

A page's blocks run in order, in an empty folder of its own.
"""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import textwrap
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from urllib.parse import unquote

import pytest
import typer

from craniux.launcher.cli import build_app
from tests.support import ROOT, need_program

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
FENCE = re.compile(r"^( *)(`{3,})([^`\n]*)\n(.*?)^\1\2 *$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"(?:^\s*(?:\$ )?|[;&|(] *)(?:\w+=\S* +)*(?:\S*/bin/)?craniux +(.*)")
DRIVER = """
import json, pathlib, subprocess, sys
names = {"__name__": "__main__"}
for block in json.loads(pathlib.Path(sys.argv.pop()).read_text()):
    print(f"--- the block at line {block['line']}", flush=True)
    if block["file"]:
        pathlib.Path(block["file"]).parent.mkdir(parents=True, exist_ok=True)
        pathlib.Path(block["file"]).write_text(block["text"], encoding="utf-8")
    if block["run"] and block["language"] == "python":
        exec(compile(block["text"], f"<block at line {block['line']}>", "exec"), names)
    elif block["run"]:
        subprocess.run(["bash", "-e", "-o", "pipefail", "-c", block["text"]], check=True)
"""


@dataclass
class Fenced:
    line: int
    language: str
    run: bool
    file: str
    text: str


def fenced_blocks(text):
    blocks = []
    for match in FENCE.finditer(text):
        language, *marks = match[3].split() or [""]
        file = next((mark.removeprefix("file=") for mark in marks if mark.startswith("file=")), "")
        assert set(marks) <= {"run", f"file={file}"}, f"unknown mark in ```{match[3]}"
        assert "run" not in marks or language in ("sh", "python"), f"```{match[3]} cannot be run"
        line = text.count("\n", 0, match.start()) + 1
        blocks.append(Fenced(line, language, "run" in marks, file, textwrap.dedent(match[4])))
    return blocks


def execute(text, folder):
    """The exit code and the output of a page's marked blocks."""
    plan, log, work = folder / "blocks.json", folder / "output.txt", folder / "page"
    plan.write_text(json.dumps([asdict(block) for block in fenced_blocks(text) if block.run or block.file]))
    work.mkdir()
    environment = {
        **os.environ,
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "QT_QPA_PLATFORM": "offscreen",
        "MPLBACKEND": "agg",
    }
    with log.open("w") as output:
        options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output, "start_new_session": True}
        driver = subprocess.Popen([sys.executable, "-u", "-c", DRIVER, plan], cwd=work, env=environment, **options)
    try:
        return driver.wait(280), log.read_text(encoding="utf-8", errors="replace")
    finally:
        # Whatever the page left running in the background.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(driver.pid, signal.SIGKILL) if os.name == "posix" else driver.kill()
        driver.wait()


@cache
def root_command():
    return typer.main.get_command(build_app([]))


def command_problem(arguments):
    """What is wrong with the words after `craniux`, if anything."""
    words = shlex.shlex(arguments, posix=True, punctuation_chars=";&|")
    words.whitespace_split = True
    command, is_value = root_command(), False
    for word in words:
        if set(word) <= set(";&|"):
            break
        # A synopsis may put an option in brackets.
        name = word.strip("[]().").partition("=")[0]
        options = {each: param for param in command.params for each in (*param.opts, *param.secondary_opts)}
        if is_value:
            is_value = False
        elif re.match(r"--?[a-zA-Z]", name):
            if name not in (*options, "--help"):
                return f"'{command.name or 'craniux'}' has no option {name}"
            is_value = name in options and not options[name].is_flag and "=" not in word
        elif hasattr(command, "commands"):
            if word not in command.commands:
                return f"there is no subcommand '{word}'"
            command = command.commands[word]
    return None


def command_problems(text):
    blocks = [block for block in fenced_blocks(text) if block.language in ("", "sh", "bash", "console")]
    lines = [line for block in blocks for line in block.text.replace("\\\n", " ").splitlines()]
    problems = []
    for line in lines:
        rest = "" if line.lstrip().startswith("#") else line
        while match := COMMAND.search(rest):
            rest = match[1]
            if problem := command_problem(rest):
                problems.append(f"{line.strip()}: {problem}")
    return problems


def anchors(text):
    headings = re.findall(r"^#+ +(.*)$", FENCE.sub("", text), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"""(?:\]\(|\b(?:src|href)=["']|^\[[^\]]+\]: +)([^\s)"']+)""", prose, re.MULTILINE)
    broken = []
    for target in (each for each in targets if not re.match(r"[a-z]+:", each)):
        name, _, anchor = unquote(target).partition("#")
        path = page.parent / name if name else page
        if not path.exists() or (anchor and path.suffix == ".md" and anchor not in anchors(path.read_text("utf-8"))):
            broken.append(target)
    return broken


def over(pages):
    return pytest.mark.parametrize("page", pages, ids=[page.stem for page in pages])


@over([page for page in PAGES if re.search(r"^ *```+\w+ .*\brun\b", page.read_text("utf-8"), re.MULTILINE)])
def test_marked_blocks_run(page, tmp_path, request, monkeypatch):
    text = page.read_text(encoding="utf-8")
    need_program("bash")
    if any(block.run and "CRANIUX_TEST_DATA" in block.text for block in fenced_blocks(text)):
        monkeypatch.setenv("CRANIUX_TEST_DATA", str(request.getfixturevalue("data")))
    code, output = execute(text, tmp_path)
    assert code == 0, output[-4000:]


@over(PAGES)
def test_commands_exist(page):
    assert command_problems(page.read_text(encoding="utf-8")) == []


@over(PAGES)
def test_links_resolve(page):
    assert broken_links(page) == []


def test_wrong_commands_are_noticed():
    right = ["run x --seed 1 --set=a=b [--json]", "ctl --dir runs status --json | wc -l  # --no", "--version"]
    wrong = ["rnu x", "run x \\\n --quick", "ctl --dir status halt", "ctl stop --dir x", "info x && craniux inof"]
    for arguments in right + wrong:
        assert bool(command_problems(f"```sh\nA=1 craniux {arguments}\n```")) == (arguments in wrong), arguments


def test_broken_links_are_noticed(tmp_path):
    (tmp_path / "a.md").write_text("# The `ring`\n[1](a.md#the-ring) [2](b.md) [3](#other) ![4](c.png) `[5](d)`")
    assert broken_links(tmp_path / "a.md") == ["b.md", "#other", "c.png"]


def test_a_failing_block_is_noticed(tmp_path):
    need_program("bash")
    blocks = [
        "toml file=a.toml\nkept",
        "python run\nx = 6",
        "python run\nprint(x * 7)",
        "sh run\ncat a.toml\nfalse\nls",
    ]
    code, output = execute("".join(f"```{block}\n```\n" for block in blocks), tmp_path)
    assert code != 0
    assert {"42", "kept"} <= set(output.splitlines())
