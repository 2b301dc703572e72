"""The manual's code runs: the pages, the docstrings, and whatever an earlier release's manual showed."""

import inspect
import re
import runpy

import pytest
from manual_pages import ROOT, code_of, not_among, programs, released, run, run_docstrings

import iarqp_con as iq

NEEDS_TORCH = {"docs/pytorch.md", "from_torch", "torch_layer"}  # tests/pytorch runs these
PAGES = programs(ROOT, "README.md", "docs/*.md")
OUTDATED = not_among(released(), programs(ROOT))  # the others run as today's pages and examples


@pytest.mark.parametrize("page", sorted(PAGES.keys() - NEEDS_TORCH))
def test_page_runs(page, tmp_path, monkeypatch):
    run(str(ROOT / page), PAGES[page], tmp_path, monkeypatch)


@pytest.mark.parametrize("program", OUTDATED)
def test_program_of_an_earlier_manual_runs(program, tmp_path, monkeypatch):
    run(program, OUTDATED[program], tmp_path, monkeypatch)


def test_readme_has_an_example():
    assert "README.md" in PAGES


def test_blocks_are_found_in_lists_too_and_keep_their_lines():
    page = "```sh\nls\n```\n```python\na = 1\n```\n- item\n  ```python\n  b = a\n  ```\n"
    assert code_of(page) == "\n" * 4 + "a = 1\n" + "\n" * 3 + "b = a\n"


def test_the_picture_shows_no_call_outside_the_set(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["picture.py", str(tmp_path / "calls.png")])
    runs = runpy.run_path(str(ROOT / "scripts/picture.py"), run_name="__main__")["runs"]
    (ours, answer), (theirs, same) = runs.values()
    assert (ours**2).sum(axis=1).max() <= 1 < (theirs**2).sum(axis=1).max()
    assert abs(answer - same).max() < 1e-3
    assert (tmp_path / "calls.png").exists()


def test_the_readme_lists_every_page():
    linked = set(re.findall(r"\]\(docs/(\w+\.md)\)", (ROOT / "README.md").read_text("utf-8")))
    assert linked == {path.name for path in ROOT.glob("docs/*.md")}


def test_the_reference_lists_every_public_name():
    rows = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/reference.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(rows) == sorted(iq.__all__)


@pytest.mark.parametrize("name", sorted(set(iq.__all__) - NEEDS_TORCH))
def test_docstring_has_an_example_that_runs(name):
    run_docstrings(getattr(iq, name))


@pytest.mark.parametrize("name", [name for name in iq.__all__ if inspect.isfunction(getattr(iq, name))])
def test_docstring_names_every_parameter_and_the_result(name):
    function = getattr(iq, name)
    section = re.search(r"Parameters\n-+\n(.*)\nReturns\n-+\n", inspect.getdoc(function), re.DOTALL)[1]
    heads = " ".join(re.findall(r"^\S[^:\n]*", section, re.MULTILINE))
    assert sorted(re.findall(r"\w+", heads)) == sorted(inspect.signature(function).parameters)
