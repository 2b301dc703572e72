"""What a person sees while a run goes on: a table if they asked for one, or else a bar if it takes long."""

import sys
from importlib.util import find_spec
from math import inf, isfinite, log
from time import monotonic
from typing import Any

from iarqp_con.algorithm.run import Run
from iarqp_con.options import Options
from iarqp_con.result import Iteration, Result

DELAY = 3.0
"""The seconds after which a run counts as long."""
HEADER_EVERY = 25
HEADER = f"{'iter':>5} {'nfev':>6} {'f':>16} {'phi':>9} {'step':>9} {'sigma':>9} {'rho':>9}  outcome   solver"


class Bar:
    """Appears only in a terminal or a notebook, and leaves nothing behind."""

    def __init__(self, options: Options) -> None:
        self.began = monotonic()
        self._is_wanted = options.verbose is None
        self._shown: Any = None

    @property
    def is_due(self) -> bool:
        return self._is_wanted and monotonic() >= self.began + DELAY

    def show(self, share: float, text: str) -> None:
        if self._shown is None:
            self._shown = _open_bar(self.began)
            self._is_wanted = self._shown is not None
        if self._shown is not None:
            self._shown.set_postfix_str(text, refresh=False)
            self._shown.update(max(0.0, min(share, 1.0) - self._shown.n))

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()


def _open_bar(began: float) -> Any:
    is_notebook = hasattr(getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)(), "kernel")
    if not (is_notebook or getattr(sys.stderr, "isatty", lambda: False)()):
        return None
    if is_notebook and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm
    layout = "iarqp {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    bar = tqdm(total=1.0, leave=False, miniters=0, bar_format=layout, dynamic_ncols=True)
    if bar.disable:  # by TQDM_DISABLE
        return None
    bar.start_t -= monotonic() - began
    return bar


class Progress:
    """Reports the iterations of one run."""

    def __init__(self, run: Run, sign: float) -> None:
        self._run, self._sign, self._rows, self._bar = run, sign, 0, Bar(run.options)

    def show(self, history: list[Iteration]) -> None:
        last = history[-1]
        if self._run.options.verbose:
            header = "" if self._rows % HEADER_EVERY else HEADER + "\n"
            print(header + _row(last, self._sign), flush=True)
            self._rows += 1
        elif self._bar.is_due:
            text = f"iteration {last.iteration + 1}, f={self._sign * last.fun:.6g}, phi={last.phi:.1e}"
            self._bar.show(self._share(history[0], last), text)

    def close(self, result: Result | None) -> None:
        self._bar.close()
        if self._run.options.verbose and result is not None:
            print(result, flush=True)

    def _share(self, first: Iteration, last: Iteration) -> float:
        """Of the digits that φ₁ has to lose, or of the nearest limit if that is more."""
        options, tolerance = self._run.options, self._run.constants.tolerances[0]
        digits = 0.0
        if tolerance < first.phi < inf and last.phi < inf:
            digits = log(first.phi / max(last.phi, tolerance)) / log(first.phi / tolerance)
        time = (monotonic() - self._bar.began) / (options.max_time or inf)
        return max(digits, time, (last.iteration + 1) / options.maxiter, last.nfev / (options.maxfev or inf))


def log_of(result: Result) -> str:
    """What a verbose run prints, written after it has ended."""
    return "\n".join([HEADER, *(_row(record, 1.0) for record in result.history), str(result), ""])


def _row(record: Iteration, sign: float) -> str:
    outcome = "accepted" if record.accepted else "rejected" if isfinite(record.rho) else "no value"
    rho = f"{record.rho:9.3g}" if isfinite(record.rho) else f"{'-':>9}"
    return (
        f"{record.iteration:5d} {record.nfev:6d} {sign * record.fun:16.9e} {record.phi:9.2e} "
        f"{record.step_norm:9.2e} {record.sigma:9.2e} {rho}  {outcome}  {record.solver}"
    )
