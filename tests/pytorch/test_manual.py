"""The page of the manual, and the docstrings, whose examples need PyTorch."""

import pytest
from manual_pages import ROOT, programs, run, run_docstrings

import iarqp_con as iq


def test_the_page_runs(tmp_path, monkeypatch):
    [(name, code)] = programs(ROOT, "docs/pytorch.md").items()
    run(name, code, tmp_path, monkeypatch)


@pytest.mark.parametrize("function", [iq.from_torch, iq.torch_layer])
def test_the_docstring_runs(function):
    run_docstrings(function)
