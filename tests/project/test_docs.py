"""Each page's python and bash blocks run in order, in one empty folder and one namespace.

Commands that install, or need outside data or a GPU, go in `text` or `sh` blocks.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from htsdl.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def runnable(page):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    return [(kind, re.sub(f"(?m)^{indent}", "", code)) for indent, kind, code in blocks if kind in ("python", "bash")]


def name(page):
    return page.relative_to(ROOT).as_posix()


def run_bash(code):
    lines = [line for line in code.replace("\\\n", " ").splitlines() if line.strip() and not line.startswith("#")]
    # A block of plain htsdl commands runs in this process, which saves seconds of imports on each.
    if all(re.match(r"htsdl\b", line) and not re.search(r"[|&;<>$`()]", re.sub("'[^']*'", "", line)) for line in lines):
        for line in lines:
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
    else:
        subprocess.run(["bash", "-eo", "pipefail", "-c", code], check=True, timeout=300)


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)], ids=name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    namespace = {"__name__": "__main__"}
    for kind, code in runnable(page):
        if kind == "python":
            exec(compile(code, name(page), "exec"), namespace)
        else:
            run_bash(code)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text("utf-8")))
    links = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []
