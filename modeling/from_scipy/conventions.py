"""SciPy's ``method``, ``options`` and callbacks, as the solver's own options."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import Parameter
from math import ceil, inf
from numbers import Real
from sys import maxsize
from typing import Any

from iarqp_con.options import NAMES, parameters_of, unknown_option

METHODS = (
    "Nelder-Mead, Powell, CG, BFGS, Newton-CG, L-BFGS-B, TNC, COBYLA, COBYQA, SLSQP, trust-constr, dogleg, "
    "trust-ncg, trust-exact, trust-krylov"
)
KNOWN = frozenset(["iarqp", *METHODS.lower().split(", ")])
RENAMED = ("gtol", "maxfun", "disp", "return_all")
TUNING = frozenset(
    """accuracy adaptive barrier_tol c1 c2 catol direc eps f_target factorization_method fatol feasibility_tol
    final_tr_radius finite_diff_rel_step ftol hess_inv0 inexact initial_barrier_parameter
    initial_barrier_tolerance initial_constr_penalty initial_simplex initial_tr_radius initial_trust_radius
    iprint maxCGit max_trust_radius maxcor maxls mesg_num minfev norm offset rescale rhobeg scale
    sparse_jacobian stepmx subproblem_maxiter workers xatol xrtol xtol""".split()  # noqa: SIM905
)
"""They steer a method of SciPy's, or stop it without a proof. Nothing here answers to them."""
OWN_ETA = ("tnc", "dogleg", "trust-ncg", "trust-exact", "trust-krylov")
"""For these methods ``eta`` is tuning too, with another range than ours."""


def own_options(
    method: Any, options: Mapping[str, Any] | None, keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """As in SciPy, an entry of ``options`` comes before a keyword, and ``gtol`` before ``tol``."""
    name = _method_name(method)
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options is a {type(options).__name__}. Give a dict, such as {{'maxiter': 100}}.")
    given = {**keywords, **{key: value for key, value in (options or {}).items() if value is not None}}
    for key in given:
        if key not in NAMES and key not in RENAMED and key not in TUNING:
            raise unknown_option(key, [*RENAMED, *TUNING, "method", "options", "bounds", "constraints"])
    own = {key: value for key, value in given.items() if key in NAMES}
    if name in OWN_ETA:
        own.pop("eta", None)
    if "gtol" in given and not _is_switched_off(given["gtol"]):
        own["tol"] = given["gtol"]
    if "maxfun" in given and own.get("maxfev") is None and not _is_switched_off(given["maxfun"]):
        own["maxfev"] = given["maxfun"]
    if given.get("disp") is not None and own.get("verbose") is None:
        own["verbose"] = bool(given["disp"] > 0)
    if name is not None and _is_switched_off(own.get("tol")):
        own["tol"] = None
    for limit in ("maxiter", "maxfev"):
        if limit in own and isinstance(value := own[limit], float) and value > 0 and (name or value == inf):
            own[limit] = ceil(min(value, maxsize))
    if callable(callback := own.get("callback")) and _takes_a_state(callback, name):
        own["callback"] = _WithState(callback)
    return own


def _method_name(method: Any) -> str | None:
    if method is None:
        return None
    if isinstance(method, str) and method.lower() in KNOWN:
        return method.lower()
    raise ValueError(
        f"method={method!r} is unknown. Leave it out, or give one of SciPy's names, which all run the same "
        f"solver: {METHODS}."
    )


def _is_switched_off(limit: Any) -> bool:
    """SciPy's methods take zero, or less, for a test that is not to be made."""
    return limit is None or (isinstance(limit, Real) and not float(limit) > 0)


def _takes_a_state(callback: Callable[..., Any], method: str | None) -> bool:
    parameters = parameters_of(callback)
    positional = [one for one in parameters if one.kind <= Parameter.POSITIONAL_OR_KEYWORD]
    if method == "trust-constr":
        return len(positional) > 1 or any(one.kind is Parameter.VAR_POSITIONAL for one in parameters)
    return sum(one.default is Parameter.empty for one in positional) == 2


@dataclass(frozen=True)
class _WithState:
    """The callback of trust-constr, ``callback(x, state)``, which stops the run by returning True."""

    callback: Callable[..., Any]

    def __call__(self, intermediate_result: Any) -> None:
        intermediate_result.update(niter=intermediate_result.nit, constr_violation=0.0)
        if self.callback(intermediate_result.x.copy(), intermediate_result):
            raise StopIteration
