"""The code in the README, the docs and the docstrings runs as it stands."""

import doctest
import re
import runpy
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
        if BLOCK.search(page.read_text())
    ],
)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(BLOCK.findall(page.read_text())), {})


@pytest.mark.parametrize("name", [n for n in ptt.__all__ if ">>>" in getattr(ptt, n).__doc__])
def test_docstrings(name):
    public = getattr(ptt, name)
    (test,) = doctest.DocTestFinder(recurse=False).find(public, globs={**vars(ptt), "np": np})
    assert doctest.DocTestRunner().run(test).failed == 0


def test_the_api_reference_is_current():
    maker = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert maker["PAGE"].read_text(encoding="utf-8") == maker["page"]()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
