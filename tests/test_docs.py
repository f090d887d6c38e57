"""The code in the README, the docs and the docstrings runs, and the manual is complete."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import patchtt as ptt

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.parent != ROOT))
        for page in PAGES
        if BLOCK.search(page.read_text(encoding="utf-8"))
    ],
)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(BLOCK.findall(page.read_text(encoding="utf-8"))), {})


@pytest.mark.parametrize("name", [n for n in ptt.__all__ if ">>>" in getattr(ptt, n).__doc__])
def test_docstrings(name):
    public = getattr(ptt, name)
    (test,) = doctest.DocTestFinder(recurse=False).find(public, globs={**vars(ptt), "np": np})
    assert doctest.DocTestRunner().run(test).failed == 0


def test_the_table_has_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    names = {*ptt.__all__, *ptt.operators.__all__, *ptt.physics.__all__}
    names |= {*dir(ptt.Grid), *dir(ptt.PatchCollection)}
    assert {name for name in names if not name.startswith("_")} - listed == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_work_without_a_build(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text)):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.slow
def test_the_script_draws_the_figures_that_the_pages_show(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs" / "make_figures.py", tmp_path], check=True)
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    shown = set(re.findall(r"figures/(\w+\.png)", text))
    assert {path.name for path in tmp_path.iterdir()} == shown
