"""A Hessian learnt from the gradients at successive points. Its sums are taken in the steps' units."""

from math import log, nan
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from iarqp_con.arrays import Array, Matrix, norm, row_norms
from iarqp_con.objectives.estimation.curvature import FEWEST_GRADIENTS
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.operators import LowRank

ALWAYS_DENSE, DENSE_SIZE = 100, 300  # variables; between these, the matrix turns dense in a long run
MEMORY = 10  # pairs of a step and its change in the gradient; a dense matrix keeps up to three times as many
SKEW = 1e-8  # an update is skipped when the cosine of its two vectors is smaller
SURPRISE = 4.0  # a change lost in its errors still teaches, if the matrix expected this many times more
BETTER = 0.01  # rank-one updates alone take over if they miss a change by this share of the other's miss
CORRECTED = 0.3, 2.0  # the factors by which two values may change the curvature that two gradients show
SHORTENED = 10.0, 1e3  # how much a rejected step's value may shorten the next: always, and at most
FADING = 0.8  # the weight of a pair in the diagonal, relative to the next
HELD = 1e-4  # a variable with less of the pairs' curvature, relative to the mean, has hardly moved
LEAD = log(5.0)
"""Limited memory starts from the diagonal that its pairs show, in place of the units, once that has foreseen
the next pairs better: by this much in the logarithm of their condition number. A smaller lead arises by
chance, and then slows the training of a small network."""
SHIFT = 1.05  # relative to the steepest downward pair; much more would give too much negative curvature

State = dict[str, Any]


class QuasiNewton:
    """Dense updates, which learn negative curvature too; or else limited-memory BFGS.

    That serves for many variables, and for random gradients. Its model is convex, so the step from a bad draw
    is rejected; and what a gradient teaches is kept only once a step from its point has been taken.
    """

    def __init__(self, n: int, is_random: bool, is_projected: bool = False) -> None:
        """``is_projected``: steps come from a projection, which is slow under an uneven diagonal."""
        self._n, self._is_random, self._is_projected = n, is_random, is_projected
        self._lengths = self._ones = np.ones(n)
        self.state: State = {}
        self._before: State = {}
        """What is known with the latest gradient, and without it."""
        self._unmeasured: Any = None
        """The dense matrix as updates last left it."""
        self.inherited: State = {}
        """A ``bequest`` of a run on other data, which serves as the first matrix."""

    def bequest(self) -> State:
        """The curvature that was learnt, without the gradients that it was learnt from."""
        state = self.state
        if "matrix" in state:  # a measurement of part of a larger matrix has lost its ties to the rest
            is_partial = self._n > FEWEST_GRADIENTS and self._unmeasured is not None
            return {"matrix": self._unmeasured if is_partial else state["matrix"]}
        names = ("steps", "changes", "scale", "seen", "units", "lead", "bends_down")
        return {name: state[name] for name in names if name in state} if len(state.get("steps", ())) else {}

    def save(self) -> State:
        return self.state | {f"old_{name}": item for name, item in self._before.items()}

    def restore(self, saved: State) -> None:
        self._before = {name[4:]: item for name, item in saved.items() if name.startswith("old_")}
        self.state = {name: item for name, item in saved.items() if not name.startswith("old_")}

    def in_units(self, error: float, spread: Array | None) -> float:
        """The error of a gradient."""
        units = self.state.get("units", self._ones)
        return error * float(units.max()) if spread is None else norm(spread * units)

    def hessian(
        self, x: Array, gradient: Array, error: float, spread: Any, value: float, doubt: float, diagonal: Any
    ) -> Matrix:
        """Learns from the gradient and the value at x, each with its error, and returns the matrix there.

        A measured ``diagonal`` starts it off.
        """
        if not (self.state and self.state["at"].tobytes() == x.tobytes()):
            self._before = self.state
        known, error = self._before, error and self.in_units(error, spread)
        anchor = {"x": x, "gradient": gradient, "error": error, "value": value}
        if known:
            self.state = known | self._learnt(known, anchor, spread, doubt) | {"at": x}
        else:
            pairs = dict.fromkeys(("steps", "changes"), np.empty((0, self._n)))
            self.state = anchor | pairs | {"at": x, "scale": norm(gradient) / max(1.0, norm(x))}
            self.state |= {} if diagonal is None else {"diagonal": diagonal}
            self._inherit(diagonal)
        self._unmeasured = self.state.get("matrix")
        return self.matrix()

    def _inherit(self, measured: Array | None) -> None:
        """Once, and not if a measured diagonal shows that the curvature has changed out of recognition."""
        given, self.inherited = self.inherited, {}
        if self._is_random or "matrix" not in given:
            self.state |= {} if self._is_random else given
            return
        size = norm(given["matrix"].diagonal())
        if measured is None or size / SURPRISE < norm(measured) < SURPRISE * size:
            self.state |= given | {"lean": given["matrix"], "diagonal": given["matrix"].diagonal()}

    def matrix(self) -> Matrix:
        state = self.state
        return (
            state["matrix"] if "matrix" in state else _limited_memory(state, state.get("units", self._ones))
        )

    def diagonal(self) -> Array | None:
        """The curvature in each variable, as far as it was observed; never that of the first matrix."""
        state = self.state
        if "diagonal" in state and not (self._is_limited(state) and len(state["steps"])):
            return state["matrix"].diagonal() if "matrix" in state else state["diagonal"]
        if not len(state.get("steps", ())):
            return None
        is_known = "seen" in state and self._is_limited(state)
        return state["seen"] if is_known else _seen_diagonal(state, state.get("units", self._ones))

    def use_scale(self, scale: Scale) -> bool:
        """Whether the matrix has changed."""
        state, units, self._lengths = self.state, scale.units, scale.lengths
        is_unlearnt = bool(state) and not ("units" in state or len(state["steps"]) or "matrix" in state)
        if not state or (units.tobytes() == state.get("units", self._ones).tobytes() and not is_unlearnt):
            return False
        state["units"] = units
        if len(state["steps"]) and (self._is_limited(state) or "diagonal" not in state):
            state |= self._rebuilt(state, units)
        elif is_unlearnt:
            state["scale"] = norm(state["gradient"] * units) / scale.reach
        return True

    def correct(self, gradient: Array, error: float, spread: Array | None) -> None:
        """Takes a better gradient for the latest point, so that the next change is not one of errors."""
        if self.state:
            self.state |= {"x": self.state["at"], "gradient": gradient, "error": self.in_units(error, spread)}

    def stiffen(self, gradient: Array, step: Array, rise: float, error: float) -> bool:
        """Takes the curvature that a rejected step has shown, and says whether the matrix has changed.

        The step solved (B + λ)s = −g on its face, so an update along that vector shortens it as a line search
        would, and leaves the rest of the matrix alone. Only the first matrix is raised as a whole.
        """
        if self._is_limited(self.state) or not self.state:
            return False
        matrix, units, slope = self.matrix(), self.state.get("units", self._ones), -float(gradient @ step)
        image, seen = matrix @ step, 2 * (rise + slope)
        curvature, shortening = float(step @ image), abs(seen / (slope or 1.0)) ** 0.5
        excess = min(seen, min(max(shortening, SHORTENED[0]), SHORTENED[1]) * slope) - curvature
        if not min(excess, slope) > SURPRISE * error:
            return False
        if not (len(self.state["steps"]) or {"matrix", "diagonal"} & self.state.keys()):
            self.state["scale"] += excess / norm(step / units) ** 2
            return True
        image = image + max(0.0, slope - curvature) / norm(step / units) ** 2 * step / units**2
        along = image / (image @ step)
        self.state["matrix"] = matrix + excess * (along[:, None] * along)
        return True

    def adopt(self, matrix: Matrix) -> None:
        """Takes a measured matrix for the latest point."""
        if not self._is_limited(self.state):
            self.state |= dict.fromkeys(("steps", "changes"), np.empty((0, self._n)))
            self.state |= {"matrix": matrix, "lean": matrix, "diagonal": matrix.diagonal()}

    def _is_limited(self, state: State) -> bool:
        return self._is_random or (self._n > ALWAYS_DENSE and "matrix" not in state)

    def _learnt(self, known: State, anchor: State, spread: Array | None, doubt: float) -> State:
        """The entries that change. A change in the gradient that is lost in its errors waits for more."""
        units, error, matrix = self.state.get("units", self._ones), anchor["error"], known.get("matrix")
        step, change = anchor["x"] - known["x"], anchor["gradient"] - known["gradient"]
        if not (length := norm(step / units)):
            return {}
        curvature, errors = step @ change, error + known["error"]
        blur = error * length if spread is None else spread @ np.abs(step)
        if errors and abs(curvature) <= 2 * SURPRISE * blur:
            expected = change if matrix is None else matrix @ step / SURPRISE
            is_clear = abs(expected @ step) > 2 * SURPRISE * blur
            if not is_clear and max(norm(change * units), norm(expected * units)) < errors:
                return anchor if error < known["error"] / 4 else {}
        if self._is_limited(known):
            return self._matured(known | anchor | self._remembered(known, step, change, units), step, change)
        # The cubic through both values and slopes has its curvature at the new point, not half-way there.
        excess = 6 * (known.get("value", nan) - anchor["value"]) + 3 * (
            2 * known["gradient"] @ step + curvature
        )
        if SURPRISE * (12 * doubt + 3 * errors * length) < abs(excess) < curvature:
            change = change * min(max(1 + excess / curvature, CORRECTED[0]), CORRECTED[1])
        latest = anchor | _appended(known, step, change, min(max(self._n, MEMORY), 3 * MEMORY))
        if matrix is None and "diagonal" in known:
            matrix = _limited_memory(known, units)
        if matrix is None:
            return latest | self._rebuilt(known | latest, units)
        return latest | _both_updated(matrix, known.get("lean"), step, change, units)

    def _matured(self, known: State, step: Array, change: Array) -> State:
        """A dense matrix needs about a pair for each variable. A run that lasts so long goes on with one."""
        if self._is_random or self._n > DENSE_SIZE:
            return known
        known["count"], units = known.get("count", 0) + 1, self.state.get("units", self._ones)
        lean = known["lean"] if "lean" in known else np.diag(known["scale"] / units**2)
        known["lean"] = _by_rank_one(lean, step, change, units)[0]
        if known["count"] < self._n:
            return known
        matrix = _limited_memory(known, units)
        return known | {"matrix": matrix, "diagonal": matrix.diagonal()}

    def _rebuilt(self, known: State, units: Array) -> State:
        """From the pairs that lie within the lengths of the latest point, and always from the last."""
        steps, changes = known["steps"], known["changes"]
        away = np.abs(np.cumsum(steps[::-1], axis=0) / self._lengths).max(axis=1)
        count = max(1, int(np.argmax(np.append(away > 1, True))))
        pairs = {"steps": steps[-count:], "changes": changes[-count:]}
        step, change = steps[-1] / units, changes[-1] * units
        if self._is_limited(known):
            return pairs | {
                "seen": _seen_diagonal(pairs, units),
                "scale": change @ change / abs(step @ change),
            }
        scale = abs(step @ change) / (step @ step)
        both = dict.fromkeys(("matrix", "lean"), np.diag(scale / units**2))
        for step, change in zip(*pairs.values(), strict=True):
            both = _both_updated(both["matrix"], both["lean"], step, change, units)
        return pairs | both | {"scale": scale}

    def _remembered(self, known: State, step: Array, change: Array, units: Array) -> State:
        """Where the function does not curve upward, the model's curvature along the step falls to a fifth.

        But on a curved set such a model would creep along the boundary, so there the pair is kept as it is.
        """
        curvature, lead, marks = step @ change, known.get("lead", 0.0), {}
        if curvature > SKEW * norm(step / units) * norm(change * units):
            # Held variables say nothing of the face.
            scale = norm(change * units * (step != 0)) ** 2 / curvature
            if "seen" in known and not (self._is_random or self._is_projected):
                plain, seen = (_skew(step, change, first) for first in (1 / units**2, _filled(known, units)))
                lead = FADING * lead + (1 - FADING) * np.log(plain / seen if 0 < seen < np.inf else 1.0)
        elif self._is_projected and not self._is_random and change.any():
            scale, marks = norm(change * units) / norm(step / units), {"bends_down": True}
        else:
            change, scale = 0.2 * (_limited_memory(known, units) @ step), known["scale"] / 2
            if not step @ change > 0:
                return {}
        pairs = _appended(known, step, change, MEMORY)
        return pairs | marks | {"scale": scale, "seen": _seen_diagonal(pairs, units), "lead": lead}


def _appended(known: State, step: Array, change: Array, memory: int) -> State:
    return {
        "steps": np.concatenate([known["steps"][1 - memory :], step[None]]),
        "changes": np.concatenate([known["changes"][1 - memory :], change[None]]),
    }


def _seen_diagonal(pairs: State, units: Array) -> Array:
    """How much each slope has changed for the move of its own variable; zero if that has not moved.

    One that a constraint has all but held would seem stiff, by the change that the others' moves have made.
    """
    steps, changes = abs(pairs["steps"]), abs(pairs["changes"])
    weights = FADING ** np.arange(len(steps))[::-1] / np.einsum("ij,ij->i", steps, changes)
    weights[~np.isfinite(weights)] = 0.0
    changes *= steps > 0
    changes, steps = (np.sqrt(weights @ np.square(part, out=part)) for part in (changes, steps))
    diagonal, total = changes / steps, changes @ steps
    is_held, usual = changes * steps < HELD * total / len(steps), total / norm(steps / units) ** 2 / units**2
    return np.where(diagonal < np.inf, np.where(is_held, np.minimum(diagonal, usual), diagonal), 0.0)


def _filled(state: State, units: Array) -> Array:
    return np.where(state["seen"] > 0, state["seen"], state["scale"] / units**2)


def _skew(step: Array, change: Array, diagonal: Array) -> float:
    """But for a factor of the pair's own, the condition number that the pair shows beside this diagonal."""
    return float(step @ (diagonal * step)) * float(change @ (change / diagonal * (step != 0)))


def _both_updated(matrix: Array, lean: Any, step: Array, change: Array, units: Array) -> State:
    """By rank one; but by BFGS where that would invent negative curvature which the step has not seen.

    ``lean`` has had updates of rank one alone, so it becomes exact for a quadratic, convex or not.
    """
    updated, miss = _by_rank_one(matrix, step, change, units)
    lean, lean_miss = (
        (updated, miss) if lean is None or lean is matrix else _by_rank_one(lean, step, change, units)
    )
    if lean_miss < BETTER * miss:
        return {"matrix": lean, "lean": lean}
    image = matrix @ step
    curvature, seen = step @ image, step @ change
    if curvature > 0 and seen > 0 and (updated is matrix or dpotrf(updated)[1]):
        updated = matrix - (image / curvature)[:, None] * image + (change / seen)[:, None] * change
    return {"matrix": updated, "lean": lean}


def _by_rank_one(matrix: Array, step: Array, change: Array, units: Array) -> tuple[Array, float]:
    """With how far the matrix had missed the change."""
    residual, moved = change - matrix @ step, step / units
    missed = residual * units
    miss, overlap = (missed @ missed) ** 0.5, residual @ step
    if not abs(overlap) > SKEW * miss * (moved @ moved) ** 0.5:
        return matrix, miss
    return matrix + (residual / overlap)[:, None] * residual, miss


def _limited_memory(state: State, units: Array) -> Matrix:
    """The BFGS updates of a diagonal matrix, unrolled into a sum of terms of rank one.

    Pairs of negative curvature are learnt for a shifted Hessian, and the shift is taken off again.
    """
    steps, changes, n = state["steps"], state["changes"], len(units)
    first, shift = state["scale"] / units**2, 0.0
    if "diagonal" in state and not len(steps):
        first = np.abs(state["diagonal"])
    elif state.get("lead", 0.0) > LEAD:
        first = _filled(state, units)
        first = first * (changes[-1] @ (changes[-1] / first) / (steps[-1] @ changes[-1]))
    if "bends_down" in state:
        lengths, sizes = row_norms(steps / units), row_norms(changes * units)
        is_downward = (steps * changes).sum(axis=1) <= SKEW * lengths * sizes
        shift = SHIFT * float((sizes / lengths).max(initial=0.0, where=is_downward))
    if shift:
        changes = changes + shift * steps / units**2
        first = norm(changes[-1] * units) ** 2 / (steps[-1] @ changes[-1]) / units**2
    (lowered, raised), first = _unrolled(steps, changes, first), first - shift / units**2
    if n > DENSE_SIZE:
        return LowRank(first, np.concatenate([lowered, raised]), np.repeat([-1.0, 1.0], len(raised)))
    return np.diag(first) - lowered.T @ lowered + raised.T @ raised


def _unrolled(steps: Array, changes: Array, first: Array) -> tuple[Array, Array]:
    """What the updates take off and add, by the compact form. Old pairs that spoil it are left out."""
    if not len(steps):
        return steps, changes
    products, images = steps @ changes.T, steps * first
    roots = products.diagonal() ** -0.5
    earlier, raised = np.tril(products, -1) * roots, changes * roots[:, None]
    factor, failed = dpotrf(images @ steps.T + earlier @ earlier.T, lower=True)
    if failed:
        return _unrolled(steps[1:], changes[1:], first)
    return dtrtri(factor, lower=True)[0] @ (images + earlier @ raised), raised
