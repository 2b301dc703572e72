"""What a run prints, and when it prints nothing."""

import io
import sys
from functools import partial
from types import SimpleNamespace

import pytest
import tqdm
from run_cases import run

from iarqp_con.reporting import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("subsolver", ["auto", "ipopt", "cvxpy"])
def test_a_long_run_is_silent_outside_a_terminal(subsolver, capfd, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    run("hessian", subsolver=subsolver, maxiter=2)
    assert capfd.readouterr() == ("", "")


def test_the_table_has_a_row_for_each_iteration_and_then_the_result(capsys):
    result = run("hessian", verbose=True)
    printed = capsys.readouterr().out
    rows = [line.split() for line in printed.splitlines() if line[:5].strip().isdigit()]
    assert [float(row[2]) for row in rows] == pytest.approx([record.fun for record in result.history])
    assert printed.endswith(f"{result}\n") and "converged" in str(result) and "order 2" in str(result)


@pytest.mark.parametrize("starts", [1, 2])
@pytest.mark.parametrize(
    ("delay", "verbose", "shows"), [(0, None, True), (0, False, False), (1e6, None, False)]
)
def test_the_bar_in_a_terminal(starts, delay, verbose, shows, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(sys, "stderr", Terminal())
    run("hessian", verbose=verbose, starts=starts, maxiter=3)
    assert ("%|" in sys.stderr.getvalue()) == shows


def test_the_bar_in_a_notebook_without_widgets(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "find_spec", lambda name: None)
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1))
    )
    run("hessian", maxiter=3)
    assert "%|" in capsys.readouterr().err


@pytest.mark.parametrize("starts", [1, 2])
def test_no_bar_where_tqdm_is_disabled(starts, monkeypatch):
    """tqdm turns TQDM_DISABLE into this default when it is imported."""
    monkeypatch.setattr(tqdm, "tqdm", partial(tqdm.tqdm, disable=True))
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert run("hessian", starts=starts).success and sys.stderr.getvalue() == ""
