"""The measures φ_j at a point, each as a bracket between a witness and a proof."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import factorial, log

import numpy as np

from iarqp_con.arrays import EPS, Array, is_explicit, norm, scale_rows
from iarqp_con.derivatives import Derivatives
from iarqp_con.result import Bracket
from iarqp_con.subproblems.geometry.dual_repair import repair
from iarqp_con.subproblems.geometry.feasibility import FEWEST, Feasibility
from iarqp_con.subproblems.geometry.first_order import residual, rounding_floor, steepest_move, upper_bound
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.proofs.second_order import Expansion
from iarqp_con.subproblems.proofs.sparse_proof import BudgetSpent
from iarqp_con.subproblems.proofs.strong_bounds import StrongBounds
from iarqp_con.subproblems.proofs.witness import Search, Witness
from iarqp_con.subproblems.steps.candidate import ROUGHNESS, Candidate, assess
from iarqp_con.subproblems.steps.model import taylor_model

RADII = (1.0, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-12)
COSTLY_RADII = (1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9)
LIKELIEST = 5e-4  # the radius at which large proofs succeed most often
NEAR = 1e-3  # a radius within which few constraints that are slack at the point can matter
LOCAL = 1e-2  # the radius of the fullest search: small, yet with gains far above a conic solve's error
UPHILL = 0.05  # a witness falls from the outset if the slope takes back less than this share of its gain
RESOLVED = 1e3 * EPS  # the least radius, relative to the point's scale, that floats can explore
EXCESS = 1e-9  # a witness that beats a bound by this share gains only by the rounding of equalities
TIGHT = 1e-6  # a bracket this narrow, relative to its upper end, needs no search
CLIMB = 1e-3  # the accuracy of that search, relative to the tolerance or the bound
FREE_WORK, PRODUCTS = 1e9, 1e4  # a proof may take a second, and this many Hessian products an iteration
SHAPED_PRODUCTS = 1e2  # the same for a dense proof beside steps by projection, which take about so many


@dataclass
class Certificate:
    """Brackets in the solver's own variables, for orders 1, 2, ..."""

    brackets: list[Bracket]
    here: Candidate
    floor: float
    """The rounding floor of order 1."""
    witnesses: list[Array] = field(default_factory=list)
    """If an order above 1 is refuted, its witnesses for the largest and the smallest δ."""
    out_of_budget: bool = False
    is_cut_short: bool = False
    """Whether the time limit ended a search, so that the lack of a witness means nothing."""

    @property
    def is_stationary(self) -> bool:
        """Whether order 1 holds, up to rounding."""
        return self.brackets[0].upper <= max(self.brackets[0].threshold, self.floor)

    @property
    def is_refuted(self) -> bool:
        return bool(self.witnesses)


@dataclass(slots=True)
class Examiner:
    """Measures one point with one set of derivatives."""

    feasibility: Feasibility
    point: Point
    derivatives: Derivatives
    subsolver: str
    iterations: int = 0
    """The length of the solve so far, which sets the budget of a large proof."""
    held: Array | None = None
    """Variables in which the objective is not smooth. Higher orders are then only searched, in the others."""

    def certify(
        self, tolerances: Sequence[float], duals: Duals | None, every_order: bool = False
    ) -> Certificate:
        """Unless ``every_order`` is asked, it stops at an order that fails, and a proof needs no witness."""
        certificate = self._first_order(tolerances[0], duals, every_order)
        for order, tolerance in enumerate(tolerances[1:], start=2):
            if not every_order and (not certificate.is_stationary or certificate.is_refuted):
                break
            _HigherOrder(self._on_smooth_face(), certificate, order, tolerance).measure()
        return certificate

    def _on_smooth_face(self) -> "Examiner":
        if self.held is None:
            return self
        z, convex_set, keep = self.point.z, self.point.set, 1.0 - self.held[: self.point.set.n]
        part = self.feasibility.narrowed(*np.where(self.held, z, [convex_set.lower, convex_set.upper]))
        hessian = scale_rows(scale_rows(self.derivatives.hessian, keep).T, keep)
        derivatives = replace(self.derivatives, hessian=hessian, root=None)
        return replace(self, feasibility=part, point=part.point(z), derivatives=derivatives)

    def bracket(
        self, order: int, delta: float, tolerance: float, witness: Witness | None, upper: float
    ) -> Bracket:
        """Widened by the derivatives' own errors."""
        lower, d = 0.0, np.zeros(self.point.z.size)
        if witness is not None and witness.gain <= upper * (1 + EXCESS):
            length = norm(witness.d[: self.point.set.n])
            gain = witness.gain - (self.error(order, length) if length else 0.0)
            lower, d = (gain, witness.d) if gain > 0 else (lower, d)
        threshold = tolerance * delta**order / factorial(order)
        return Bracket(order, delta, lower, max(upper + self.error(order, delta), lower), threshold, d)

    def error(self, order: int, length: float) -> float:
        total = 0.0
        for j, error in enumerate(self.derivatives.errors[:order], start=1):
            total += error * length**j / factorial(j)
        return total

    def _proved(self, gradient: Array, duals: Duals, tangent: Point | None = None) -> Candidate:
        convex_set = self.point.set
        if convex_set.cones or convex_set.size > convex_set.n:
            duals = repair(self.point, gradient, duals, self.feasibility.deadline)
        left = residual(self.point, gradient, duals, tangent)
        return Candidate(self.point, duals, left, upper_bound(self.point, left, proved=True))

    def _first_order(self, tolerance: float, duals: Duals | None, needs_witness: bool) -> Certificate:
        point, taylor = self.point, taylor_model(self.point, self.derivatives, 1)
        gradient, convex_set, is_named = taylor.slope, point.set, self.subsolver != "auto"
        here = assess(self.feasibility, point, gradient, duals)
        if convex_set.cones or point.z.size > convex_set.n:
            here = self._proved(gradient, here.duals)
        is_proved, upper = here.phi + self.error(1, 1.0) <= tolerance, here.phi
        if is_proved and not (needs_witness or is_named):
            return Certificate([self.bracket(1, 1.0, tolerance, None, upper)], here, 0.0)
        search, move = Search(self.feasibility, taylor, here, self.subsolver), steepest_move(point, here.left)
        if point.count:
            move = move * min(1.0, point.longest(move, point.active()[1]))
        witness = search.best_of([move] if move.any() else [], 1.0)
        is_open = not is_proved and witness.gain < (1 - TIGHT) * upper
        is_coarse = point.scale * RESOLVED >= 1  # so that a unit move is lost in rounding
        is_open &= not (convex_set.is_box or is_coarse)  # on a box, the steepest move is exact
        enough = np.inf
        if is_open and not (needs_witness or is_named) and point.z.size > FEWEST:  # a dear climb only decides
            enough = max(tolerance + self.error(1, 1.0), ROUGHNESS * self._floor(gradient, here, np.inf))
            is_open = witness.gain <= enough
        if here.left.gap_rounding > tolerance and not self.feasibility.is_small:
            is_open = is_open and upper > self._floor(gradient, here, tolerance)  # a costly climb cannot help
        if upper and (is_open or is_named):
            accuracy = max(CLIMB * min(tolerance, upper), TIGHT * witness.gain)
            top = search.climb(witness.d, 1.0, accuracy, enough)
            witness = search.best_of([witness.d, top.point.z - point.z], 1.0)
            own = Duals(top.duals.rows[: point.count], top.duals.cones[: len(convex_set.cones)])

            def rank(candidate: Candidate) -> tuple[bool, float]:
                """A bound that is all rounding says more than a smaller one that is not."""
                is_rounding = candidate.phi <= tolerance or (
                    witness.gain <= candidate.left.gap
                    and candidate.phi <= self._floor(gradient, candidate, tolerance)
                )
                return not is_rounding, candidate.phi

            here = min(here, self._proved(gradient, own), key=rank)
            upper = here.phi
            if convex_set.curved:
                upper = min(upper, self._proved(gradient, own, self.feasibility.point(top.point.z)).phi)
        floor = self._floor(gradient, here, tolerance) if upper > tolerance else 0.0
        return Certificate([self.bracket(1, 1.0, tolerance, witness, upper)], here, floor)

    def _floor(self, gradient: Array, here: Candidate, tolerance: float) -> float:
        trusted = self.derivatives.hessian if self.derivatives.error(2) < np.inf else None
        return rounding_floor(self.point, gradient, here.left, trusted, tolerance)


class _HigherOrder:
    """Decides one order j ≥ 2: a proof at any δ settles it, and a refutation needs a witness at every δ."""

    def __init__(self, examiner: Examiner, certificate: Certificate, order: int, tolerance: float) -> None:
        self.examiner, self.certificate, self.order, self.tolerance = examiner, certificate, order, tolerance
        self.point, self.feasibility = examiner.point, examiner.feasibility
        self.here = Candidate(self.point, certificate.here.duals, certificate.here.left, certificate.here.phi)
        self.taylor = taylor_model(self.point, examiner.derivatives, order)
        self.norms = [(tensor.order, tensor.norm_bound()) for tensor in self.taylor.higher]
        self.uppers: dict[float, float] = {}
        self.expansion = Expansion(
            self.feasibility, self.point, self.taylor.hessian, self.here.duals, self.here.left, self.loss(1.0)
        )

    def radii(self, floor: Callable[[float], float]) -> Iterator[float]:
        """From 1 down, for as long as the threshold stands above ``floor``."""
        yield 1.0
        for delta in (RADII if self.feasibility.is_small else COSTLY_RADII)[1:]:
            if self.budget(delta) <= floor(delta) or delta < RESOLVED * self.point.scale:
                return
            yield delta

    def threshold(self, delta: float) -> float:
        return self.tolerance * delta**self.order / factorial(self.order)

    def budget(self, delta: float) -> float:
        return self.threshold(delta) - self.examiner.error(self.order, delta)

    def noise(self, delta: float) -> float:
        """What rounding alone can add to a witness's gain."""
        left = self.here.left
        return (left.gap if self.point.set.cones else 0.0) + 8 * left.gap_rounding + delta * norm(left.error)

    def loss(self, delta: float) -> float:
        """The terms above order 2 add at most ½ loss ‖d‖² to the decrement."""
        return sum([2 * size * delta ** (order - 2) / factorial(order) for order, size in self.norms])

    def measure(self) -> None:
        proved = self._cheap_proof()
        delta, witness = self._search() if proved is None else (proved, None)
        upper = self.uppers.get(delta, np.inf) if self.examiner.held is None else np.inf
        bracket = self.examiner.bracket(self.order, delta, self.tolerance, witness, upper)
        self.certificate.brackets.append(bracket)

    def _record(self, delta: float, upper: float) -> bool:
        """Keeps the bound, and says whether it is a proof."""
        if upper < self.uppers.get(delta, np.inf):
            self.uppers[delta] = upper
        return upper + self.examiner.error(self.order, delta) <= self.threshold(delta)

    def _cheap_proof(self) -> float | None:
        hessian = self.expansion.hessian
        if not is_explicit(hessian) or not self.expansion.largest_loss < np.inf:
            return None
        is_costly = bool(self.point.set.cones) or not self.feasibility.is_small
        if is_costly and self._record(1.0, self.expansion.by_discs()):
            return 1.0
        is_quick = isinstance(hessian, np.ndarray) and self.feasibility.shapes is not None
        products = (SHAPED_PRODUCTS if is_quick else PRODUCTS) * (1 + self.examiner.iterations)
        work = FREE_WORK + products * hessian.size
        radii: Iterable[float] = self.radii(lambda delta: self.here.left.gap)
        if not self.feasibility.is_small:  # each try is a factorisation, so the likeliest comes first
            radii = sorted(radii, key=lambda delta: abs(log(delta / LIKELIEST)))[:4]
        for delta in radii:
            if not self.feasibility.is_small and self.feasibility.is_late:
                return None
            try:
                upper = self.expansion.upper(delta, self.loss(delta), self.budget(delta), work)
            except BudgetSpent:
                self.certificate.out_of_budget = True
                return None
            if self._record(delta, upper):
                return delta
        return None

    def _search(self) -> tuple[float, Witness | None]:
        """Small radii decide, since only there does the set look like its tangent cone."""
        search = Search(self.feasibility, self.taylor, self.here, self.examiner.subsolver)
        strong = StrongBounds(self.expansion, self.taylor) if is_explicit(self.taylor.hessian) else None
        found: dict[float, Witness] = {}
        radii = list(self.radii(lambda delta: 4 * self.noise(delta)))
        local = min(radii, key=lambda delta: abs(log(delta / LOCAL)))
        hits: list[float] = []
        for delta in radii:
            enough, hints = self._refuting(delta), [found[radius].d for radius in hits[-1:]]
            thorough = delta == local or (len(hits) == len(found) and bool(hits or not search.is_costly))
            found[delta] = search.find(delta, enough, hints, thorough)
            if not found[delta].gain > enough and strong is not None:
                upper, hints = strong.bound(delta, self.loss(delta), self.budget(delta))
                if self._record(delta, upper):
                    return delta, found[delta]
                found[delta] = search.find(delta, enough, [*hints, found[delta].d], False)
            if found[delta].gain > enough:
                hits.append(delta)
            elif self.feasibility.is_late:
                self.certificate.is_cut_short = True
                return self._undecided(found)
            elif delta <= NEAR:
                break
        if not hits or not self._persists(hits[-1], found):
            return self._undecided(found)
        for delta in reversed([radius for radius in found if radius > hits[0]]):
            d = found[hits[0]].d  # a narrow cone of descent may have shown only at a smaller δ
            found[delta] = search.find(delta, self._refuting(delta), [d * (delta / hits[0]), d], False)
            hits = [delta, *hits] if found[delta].gain > self._refuting(delta) else hits
        self.certificate.witnesses = self.certificate.witnesses or [found[hits[0]].d, found[hits[-1]].d]
        return hits[0], found[hits[0]]

    def _persists(self, delta: float, found: dict[float, Witness]) -> bool:
        """Whether the witness at this radius, the least that has one, stands for all smaller ones.

        Below NEAR only a proof overrules it, since rounding and the search's own inaccuracy cause misses.
        A little above, a miss counts if the witness starts uphill and curves down later. The rise that a
        curved side adds to a level tangent is of second order, and so is no such start.
        """
        rise, tangent = self.taylor.slope @ found[delta].d, found[delta].tangent
        rise = rise if tangent is None else min(rise, abs(self.taylor.slope @ tangent))
        is_level = rise <= UPHILL * found[delta].gain
        return delta <= max(NEAR, min(found)) or (delta <= LOCAL and bool(is_level))

    def _refuting(self, delta: float) -> float:
        """The gain above which a witness is beyond doubt."""
        hessian = self.expansion.hessian
        rounding = 8 * EPS * delta**2 * float(abs(hessian).max()) if is_explicit(hessian) else 0
        return self.threshold(delta) + self.examiner.error(self.order, delta) + self.noise(delta) + rounding

    def _undecided(self, found: dict[float, Witness]) -> tuple[float, Witness | None]:
        delta = max(radius for radius, witness in found.items() if not witness.gain > self._refuting(radius))
        is_rounding = found[delta].gain > self.threshold(delta) + self.examiner.error(self.order, delta)
        return delta, None if is_rounding else found[delta]
