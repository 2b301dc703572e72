"""A guess at the Hessian from the gradients at successive points. Its sums are taken in the steps' units."""

import numpy as np

from iarqp_con.arrays import Array, Matrix, norm
from iarqp_con.objectives.estimation.sampling import Sample
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.operators import LowRank
from iarqp_con.subproblems.backends.factors import cholesky

ALWAYS_DENSE, DENSE_SIZE = 100, 300  # variables; between these, the matrix turns dense in a long run
MEMORY = 10  # pairs of a step and its change in the gradient; a dense matrix keeps up to three times as many
SKEW = 1e-8  # an update is skipped when the cosine of its two vectors is smaller
STALE = 1e4  # a matrix that is this many times stiffer than any recent step has found is built again
SURPRISE = 4.0  # a change lost in its errors still teaches, if the matrix expected this many times more
BETTER = 0.01  # rank-one updates alone take over if they miss a change by this share of the other's miss
CORRECTED = 0.3, 2.0  # the factors by which two values may change the curvature that two gradients show
SHORTENED = 10.0, 1e3  # how much a rejected step's value may shorten the next: always, and at most
FADING = 0.8  # the weight of a pair in the diagonal, relative to the next
LEAD = np.log(5.0)
"""Limited memory starts from the diagonal that its pairs show, in place of the units, once that has foreseen
the next pairs better: by this much in the logarithm of their condition number. A smaller lead arises by
chance, and then slows the training of a small network."""
SHIFT = 1.05  # relative to the steepest downward pair; much more would let the guess bend down too far

State = dict[str, Array]


class QuasiNewton:
    """Dense updates, which learn negative curvature too; or else limited-memory BFGS.

    That serves for many variables, and for random gradients. Its model is convex, so the step from a bad draw
    is rejected; and what a gradient teaches is kept only once a step from its point has been taken.
    """

    def __init__(self, n: int, is_random: bool, is_projected: bool = False) -> None:
        """``is_projected``: steps come from a projection, which is slow under an uneven diagonal."""
        self._n, self._is_random, self._is_projected = n, is_random, is_projected
        self._lengths = np.ones(n)
        self.state: State = {}
        """What is known with the latest gradient; and under the same names with a prefix, without it."""

    def _is_limited(self, state: State) -> bool:
        return self._is_random or (self._n > ALWAYS_DENSE and "matrix" not in state)

    @property
    def _units(self) -> Array:
        return self.state.get("units", np.ones(self._n))

    def in_units(self, gradient: Sample) -> float:
        """Its error."""
        if gradient.spread is None:
            return gradient.error * float(self._units.max())
        return norm(gradient.spread * self._units)

    def hessian(self, z: Array, gradient: Sample, value: Sample, diagonal: Array | None = None) -> Matrix:
        """Learns from the gradient at z, and returns the matrix there. A measured diagonal starts it off."""
        x, state = z[: self._n].copy(), self.state
        if state and np.array_equal(state["at"], x):
            kept = {name[4:]: array for name, array in state.items() if name.startswith("old_")}
        else:
            kept = {name: array for name, array in state.items() if not name.startswith("old_")}
        latest = self._learn(kept, x, gradient, value)
        if not kept and diagonal is not None:
            latest["diagonal"] = diagonal
        self.state = latest | {"at": x} | {f"old_{name}": array for name, array in kept.items()}
        return self.matrix()

    def matrix(self) -> Matrix:
        """The guess at the latest point."""
        state = self.state
        return state["matrix"] if "matrix" in state else _limited_memory(state, self._units)

    def diagonal(self) -> Array | None:
        """The curvature in each variable, as far as it was observed; never that of the first guess."""
        state = self.state
        if "diagonal" in state and not (self._is_limited(state) and len(state["steps"])):
            return state["matrix"].diagonal() if "matrix" in state else state["diagonal"]
        if not len(state.get("steps", ())):
            return None
        return state["seen"] if "seen" in state else _seen_diagonal(state)

    def use_scale(self, scale: Scale) -> bool:
        """Whether the matrix has changed."""
        state, units, self._lengths = self.state, scale.units, scale.lengths
        is_unlearnt = (
            bool(state) and "units" not in state and not len(state["steps"]) and "matrix" not in state
        )
        if not state or (np.array_equal(units, self._units) and not is_unlearnt):
            return False
        state["units"] = units
        if len(state["steps"]) and (self._is_limited(state) or "diagonal" not in state):
            self.state = state | self._rebuilt(state, scale.lengths)
        elif is_unlearnt:
            state["scale"] = np.array(norm(state["gradient"] * units) / scale.reach)
        return True

    def correct(self, gradient: Array, error: float) -> None:
        """Takes a better gradient for the latest point, so that the next change is not one of errors."""
        if self.state:
            self.state |= {"x": self.state["at"], "gradient": gradient, "error": np.array(error)}

    def stiffen(self, gradient: Array, step: Array, rise: Sample) -> bool:
        """Takes the curvature that a rejected step has shown, and says whether the matrix has changed.

        The step solved (B + λ)s = −g on its face, so an update along that vector shortens it as a line search
        would, and leaves the rest of the matrix alone.
        """
        if self._is_limited(self.state) or not self.state:
            return False
        matrix, units, slope = self.matrix(), self._units, -float(gradient @ step)
        image, seen = matrix @ step, 2 * (rise.entries + slope)
        bend = float(step @ image)
        excess = min(seen, np.clip(abs(seen / (slope or 1.0)) ** 0.5, *SHORTENED) * slope) - bend
        if not min(excess, slope) > SURPRISE * rise.error:
            return False
        image = image + max(0.0, slope - bend) / norm(step / units) ** 2 * step / units**2
        along = image / (image @ step)
        self.state["matrix"] = matrix + excess * np.outer(along, along)
        return True

    def adopt(self, matrix: Matrix) -> None:
        """Takes a measured matrix for the latest point."""
        if not self._is_limited(self.state):
            none = np.empty((0, self._n))
            self.state |= {"matrix": matrix, "lean": matrix, "diagonal": matrix.diagonal()}
            self.state |= {"steps": none, "changes": none}

    def _learn(self, known: State, x: Array, sample: Sample, value: Sample) -> State:
        """A change that is lost in the errors waits for more."""
        gradient, error = sample.entries, self.in_units(sample)
        anchor = {"x": x, "gradient": gradient, "error": np.array(error), "value": np.array(value.entries)}
        if not known:
            scale, pairs = np.array(norm(gradient) / max(1.0, norm(x))), np.empty((0, self._n))
            return anchor | {"scale": scale, "steps": pairs, "changes": pairs}
        units, step, change = self._units, x - known["x"], gradient - known["gradient"]
        if not step.any():
            return known
        expected = known["matrix"] @ step / SURPRISE if "matrix" in known else change
        blur = error * norm(step / units) if sample.spread is None else float(sample.spread @ abs(step))
        is_clear = max(abs(change @ step), abs(expected @ step)) > 2 * SURPRISE * blur
        if not is_clear and max(norm(change * units), norm(expected * units)) < error + known["error"]:
            flatter = known["scale"]
            if not len(known["steps"]):  # over a long way, that shows that the first scale was too high
                flatter = np.minimum(flatter, 2 * (error + float(known["error"])) / norm(step / units))
            return known | {"scale": flatter} | (anchor if error < known["error"] / 4 else {})
        if self._is_limited(known):
            return self._matured(known | anchor | self._remembered(known, step, change), step, change)
        # The cubic through both values and slopes has its curvature at the new point, not half-way there.
        excess = 6 * (known.get("value", np.nan) - value.entries) + 3 * (gradient + known["gradient"]) @ step
        doubt = 12 * value.error + 3 * (error + known["error"]) * norm(step / units)
        if SURPRISE * doubt < abs(excess) < (bend := step @ change):
            change = change * np.clip(1 + excess / bend, *CORRECTED)
        latest = known | anchor | self._appended(known, step, change)
        matrix = known.get("matrix")
        if matrix is None and "diagonal" in known:
            matrix = _limited_memory(known, units)
        if matrix is not None:
            seen = np.linalg.norm(latest["changes"] * units, axis=1) / np.linalg.norm(
                latest["steps"] / units, axis=1
            )
            is_stale = (
                len(seen) > 2
                and np.abs(matrix.diagonal() * units**2).max() > STALE * seen[-max(3, self._n) :].max()
            )
            if not is_stale:
                return latest | _both_updated(matrix, known.get("lean", matrix), step, change, units)
        latest.pop("diagonal", None)
        return latest | self._rebuilt(latest, self._lengths)

    def _appended(self, known: State, step: Array, change: Array) -> State:
        memory = MEMORY if self._is_limited(known) else min(max(self._n, MEMORY), 3 * MEMORY)
        return {
            "steps": np.vstack([known["steps"][1 - memory :], step]),
            "changes": np.vstack([known["changes"][1 - memory :], change]),
        }

    def _matured(self, known: State, step: Array, change: Array) -> State:
        """A dense matrix needs about a pair for each variable. A run that lasts so long goes on with one."""
        if self._is_random or self._n > DENSE_SIZE:
            return known
        known["count"], units = np.array(known.get("count", 0) + 1), self._units
        lean = known["lean"] if "lean" in known else np.diag(known["scale"] / units**2)
        known["lean"] = _by_rank_one(lean, step, change, units)
        if known["count"] < self._n:
            return known
        matrix = _limited_memory(known, units)
        known.pop("seen", None)
        return known | {"matrix": matrix, "diagonal": matrix.diagonal()}

    def _rebuilt(self, known: State, lengths: Array) -> State:
        """From the pairs that lie within the lengths of the latest point, and always from the last."""
        units, steps, changes = known.get("units", self._units), known["steps"], known["changes"]
        away = np.abs(np.cumsum(steps[::-1], axis=0) / lengths).max(axis=1)
        count = max(1, int(np.argmax(np.append(away > 1, True))))
        steps, changes = steps[-count:], changes[-count:]
        step, change = steps[-1] / units, changes[-1] * units
        scale = abs(step @ change) / (step @ step)
        rebuilt = {"steps": steps, "changes": changes, "scale": np.array(scale)}
        if self._is_limited(known):
            rebuilt |= {"seen": _seen_diagonal(rebuilt)}
            return rebuilt | {"scale": np.array(change @ change / abs(step @ change))}
        both = dict.fromkeys(("matrix", "lean"), np.diag(scale / units**2))
        for step, change in zip(steps, changes, strict=True):
            both = _both_updated(both["matrix"], both["lean"], step, change, units)
        return rebuilt | both

    def _remembered(self, known: State, step: Array, change: Array) -> State:
        """Where the function does not curve upward, the model's curvature along the step falls to a fifth.

        But on a curved set such a model would creep along the boundary, so there the pair is kept as it is.
        """
        units, curvature = self._units, step @ change
        lead, bends = known.get("lead", np.array(0.0)), {}
        if curvature > SKEW * norm(step / units) * norm(change * units):
            scale = np.array(norm(change * units) ** 2 / curvature)
            if "seen" in known and not (self._is_random or self._is_projected):
                plain, seen = (_skew(step, change, first) for first in (1 / units**2, _filled(known, units)))
                lead = FADING * lead + (1 - FADING) * np.log(plain / seen if 0 < seen < np.inf else 1.0)
        elif self._is_projected and not self._is_random and change.any():
            scale = np.array(norm(change * units) / norm(step / units))
            bends = {"bends_down": np.array(True)}
        else:
            change, scale = 0.2 * (_limited_memory(known, units) @ step), known["scale"] / 2
            if not step @ change > 0:
                return {}
        pairs = self._appended(known, step, change)
        return pairs | bends | {"scale": scale, "seen": _seen_diagonal(pairs), "lead": lead}


def _seen_diagonal(pairs: State) -> Array:
    """How much each slope has changed for the move of its own variable; zero if that has not moved."""
    steps = pairs["steps"] ** 2
    changes = pairs["changes"] ** 2 * (steps > 0)
    weights = FADING ** np.arange(len(steps))[::-1] / np.sqrt(steps * changes).sum(axis=1)
    weights[~np.isfinite(weights)] = 0.0
    return np.nan_to_num(np.sqrt((weights @ changes) / (weights @ steps)), posinf=0.0)


def _filled(state: State, units: Array) -> Array:
    return np.where(state["seen"] > 0, state["seen"], float(state["scale"]) / units**2)


def _skew(step: Array, change: Array, diagonal: Array) -> float:
    """But for a factor of the pair's own, the condition number that the pair shows beside this diagonal."""
    return float(step @ (diagonal * step)) * float(change @ (change / diagonal * (step != 0)))


def _both_updated(matrix: Array, lean: Array, step: Array, change: Array, units: Array) -> State:
    """``lean`` has had updates of rank one alone, so it becomes exact for a quadratic, convex or not."""
    misses = [norm((change - each @ step) * units) for each in (matrix, lean)]
    lean = _by_rank_one(lean, step, change, units)
    return {
        "matrix": lean if misses[1] < BETTER * misses[0] else _updated(matrix, step, change, units),
        "lean": lean,
    }


def _by_rank_one(matrix: Array, step: Array, change: Array, units: Array) -> Array:
    residual = change - matrix @ step
    if not abs(overlap := residual @ step) > SKEW * norm(residual * units) * norm(step / units):
        return matrix
    return matrix + np.outer(residual / overlap, residual)


def _updated(matrix: Array, step: Array, change: Array, units: Array) -> Array:
    """By rank one; but by BFGS where that would invent a downward bend which the step has not seen."""
    image, lean = matrix @ step, _by_rank_one(matrix, step, change, units)
    bend, seen = step @ image, step @ change
    if bend > 0 and seen > 0 and (lean is matrix or cholesky(lean * units * units[:, None], 0.0) is None):
        return matrix - np.outer(image / bend, image) + np.outer(change / seen, change)
    return lean


def _shift(steps: Array, changes: Array) -> float:
    """A multiple of the identity with which every pair curves upward."""
    lengths, sizes = np.linalg.norm(steps, axis=1), np.linalg.norm(changes, axis=1)
    is_downward = (steps * changes).sum(axis=1) <= SKEW * lengths * sizes
    return SHIFT * float((sizes / lengths).max(initial=0.0, where=is_downward))


def _limited_memory(state: State, units: Array) -> Matrix:
    """The BFGS updates of a diagonal matrix, unrolled into a sum of terms of rank one.

    Pairs that bend down are learnt for a shifted Hessian, and the shift is taken off again.
    """
    steps, changes, n = state["steps"], state["changes"], len(units)
    first = float(state["scale"]) / units**2
    if "diagonal" in state and not len(steps):
        first = np.abs(state["diagonal"])
    elif state.get("lead", 0.0) > LEAD:
        first = _filled(state, units)
        first = first * (changes[-1] @ (changes[-1] / first) / (steps[-1] @ changes[-1]))
    shift = _shift(steps / units, changes * units) if "bends_down" in state else 0.0
    if shift:
        changes = changes + shift * steps / units**2
        first = norm(changes[-1] * units) ** 2 / (steps[-1] @ changes[-1]) / units**2
    factors, signs = np.empty((2 * len(steps), n)), np.tile([-1.0, 1.0], len(steps))
    for index, (step, change) in enumerate(zip(steps, changes, strict=True)):
        done = factors[: 2 * index]
        image = first * step + (signs[: 2 * index] * (done @ step)) @ done
        curvature = step @ image
        factors[2 * index] = image / curvature**0.5 if curvature > 0 else 0.0
        factors[2 * index + 1] = change / (step @ change) ** 0.5
    first = first - shift / units**2
    if n > DENSE_SIZE:
        return LowRank(first, factors, signs)
    lowered, raised = factors[::2], factors[1::2]
    return np.diag(first) - lowered.T @ lowered + raised.T @ raised
