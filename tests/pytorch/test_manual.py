"""The page of the manual, and the docstrings, whose examples need PyTorch."""

import doctest
import re
from pathlib import Path

import pytest

import iarqp_con as iq

PAGE = Path(__file__).parents[2] / "docs/pytorch.md"


def test_the_page_runs():
    blocks = re.findall(r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    assert blocks
    exec(compile("\n".join(blocks), str(PAGE), "exec"), {})


@pytest.mark.parametrize("function", [iq.from_torch, iq.torch_layer])
def test_the_docstring_runs(function):
    [test] = doctest.DocTestFinder().find(function, globs={})
    failed, tried = doctest.DocTestRunner().run(test)
    assert tried and not failed
