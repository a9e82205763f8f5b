"""The examples in the README and the docs run, and their links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md"))]
LONG = "backward", "examples", "fitting", "monte-carlo", "passage", "tutorial"


def program(text):
    """A page's `python` blocks, with all else blanked so that tracebacks have the page's lines."""
    lines, inside = [], False
    for line in text.splitlines():
        if line.startswith("```"):
            inside, line = line.strip() == "```python", ""
        lines.append(line if inside else "")
    return "\n".join(lines)


def test_only_python_blocks_are_taken():
    page = "text\n```python\na = 1\n```\n```py\nb = 2\n```\n```python\nc = 3\n```"
    assert program(page).split("\n") == ["", "", "a = 1", "", "", "", "", "", "c = 3", ""]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.stem in LONG))
        for page in PAGES
        if program(page.read_text("utf-8")).strip()
    ],
    ids=lambda p: p.name,
)
def test_the_examples_run_without_warnings(page, tmp_path):
    script = tmp_path / f"{page.stem}_examples.py"
    script.write_text(program(page.read_text("utf-8")), "utf-8")
    # The README must switch on float64 itself; the other pages take that as read.
    settings = {"MPLBACKEND": "agg", "JAX_ENABLE_X64": str(page != README)}
    run = subprocess.run(
        [sys.executable, "-W", "error", script],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_pictures_exist(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
