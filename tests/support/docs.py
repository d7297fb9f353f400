"""The files and commands on a page of the manual, so that its examples run as tests.

A fenced block is a file when the line before it ends with the file's name in backticks and a colon:

    Save this as `mine/shout.py`:
"""

import re
import shlex
from pathlib import Path

from tests.support import ROOT

_BLOCK = re.compile(r"^(?P<lead>[^\n]*)\n+```(?P<language>\w*)\n(?P<text>.*?)^```$", re.DOTALL | re.MULTILINE)
_FILE_NAME = re.compile(r"`([\w./-]+\.\w+)`\**:$")
_COMMAND = re.compile(r"(?:python -m )?hbench\b(.*)")


def _blocks(page):
    return _BLOCK.finditer((ROOT / "docs" / page).read_text("utf-8"))


def page_files(page):
    """{name: text} for a page such as "extending.md"."""
    return {name[1]: block["text"] for block in _blocks(page) if (name := _FILE_NAME.search(block["lead"]))}


def write_page_files(page, folder="."):
    files = page_files(page)
    assert files, f"docs/{page} shows no file"
    for name, text in files.items():
        path = Path(folder) / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")
    return files


def console_commands(page):
    """The words of each command in the page's `console` blocks, which name the machine in their prompts."""
    return [
        shlex.split(line.partition("$ ")[2])
        for block in _blocks(page)
        if block["language"] == "console"
        for line in block["text"].splitlines()
    ]


def page_commands(page):
    """The arguments of each hbench command in the page's shell blocks."""
    return [
        shlex.split(command[1], comments=True)
        for block in _blocks(page)
        if block["language"] in ("", "sh", "bash", "shell")
        for line in block["text"].replace("\\\n", " ").splitlines()
        if (command := _COMMAND.match(line))
    ]
