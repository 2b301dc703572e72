"""What pandas makes of symbols. Labels are dropped; real calls show whether that changed anything."""

from functools import partialmethod
from typing import Any

import numpy as np

from iarqp_con.modeling.from_scipy.tracing.arrays import Traced

DEFAULTS: dict[str, dict[str, Any]] = {
    **{name: {"axis": 0} for name in ("sum", "prod", "mean", "max", "min", "cumsum")},
    **{name: {"axis": 0, "ddof": 1} for name in ("var", "std")},
    "abs": {},
}
"""The methods that pandas has with other defaults than NumPy's functions."""
PRODUCTS = {"dot": np.matmul, "mul": np.multiply, "multiply": np.multiply, "__mul__": np.multiply}


class Labelled(Traced):
    """In the place of a Series or a DataFrame of terms."""

    def __array_ufunc__(self, *given: Any, **options: Any) -> Any:
        return _labelled(super().__array_ufunc__(*given, **options))

    def __getattr__(self, name: str) -> Any:
        if name in DEFAULTS:
            return lambda **options: _labelled(getattr(np, name)(self, **DEFAULTS[name] | options))
        return super().__getattr__(name)

    def to_numpy(self) -> Traced:
        return Traced(self.entries, self.tape)

    values = iloc = property(to_numpy)


def _labelled(item: Any) -> Any:
    return Labelled(item.entries, item.tape) if type(item) is Traced else item


def is_frame(item: Any) -> bool:
    return type(item).__name__ in ("DataFrame", "Series") and type(item).__module__.startswith("pandas")


def frame_for_symbols(frame: Any) -> Any:
    """The same data, whose products with an array of symbols are ``Labelled``."""
    methods = {name: partialmethod(_product, getattr(type(frame), name)) for name in PRODUCTS}
    return type("Frame", (type(frame),), methods)(frame)


def _product(frame: Any, method: Any, other: Any, *rest: Any, **options: Any) -> Any:
    if isinstance(other, Traced) and not rest and options.get("axis", 1) in (1, "columns"):
        return _labelled(PRODUCTS[method.__name__](frame.to_numpy(), other))
    return method(frame, other, *rest, **options)
