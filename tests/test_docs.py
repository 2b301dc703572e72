"""Every Python block of the README and the manual runs. The blocks of a page share a namespace."""

import re
import sys
import textwrap
from pathlib import Path
from types import ModuleType

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def blocks(text):
    """Each block's code, padded so that a traceback gives the line in the page."""
    return [
        "\n" * text.count("\n", 0, found.start(1)) + textwrap.dedent(found[1])
        for found in BLOCK.finditer(text)
    ]


PAGES = {
    page: blocks(page.read_text("utf-8")) for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
PAGES.pop(ROOT / "docs/pytorch.md", None)  # tests/pytorch runs it


@pytest.mark.parametrize("page", [page for page in PAGES if PAGES[page]], ids=lambda path: path.name)
def test_page_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    script = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    for code in PAGES[page]:
        exec(compile(code, str(page), "exec"), vars(script))


def test_readme_has_an_example():
    assert PAGES[ROOT / "README.md"]


def test_blocks_are_found_in_lists_too_and_keep_their_lines():
    page = "```sh\nls\n```\n```python\na = 1\n```\n- item\n  ```python\n  b = a\n  ```\n"
    assert blocks(page) == ["\n" * 4 + "a = 1\n", "\n" * 8 + "b = a\n"]
