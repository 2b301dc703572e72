"""Dense and sparse matrices as the plain arrays that a checkpoint holds."""

from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array

PARTS = ("data", "indices", "indptr", "shape")


def flattened(prefix: str, items: dict[str, Any]) -> dict[str, Array]:
    saved: dict[str, Array] = {}
    for name, item in items.items():
        if sp.issparse(item):
            saved |= {f"{prefix}.{name}.{part}": np.asarray(getattr(item, part)) for part in PARTS}
        else:
            saved[f"{prefix}.{name}"] = np.asarray(item)
    return saved


def section(prefix: str, saved: dict[str, Array]) -> dict[str, Array]:
    start = f"{prefix}."
    return {name.removeprefix(start): item for name, item in saved.items() if name.startswith(start)}


def rebuilt(kind: Any, saved: dict[str, Array]) -> Any:
    """The dataclass whose fields were flattened."""

    def item(name: str) -> Any:
        if name in saved:
            return saved[name] if saved[name].ndim else saved[name].item()
        *parts, shape = (saved[f"{name}.{part}"] for part in PARTS)
        return sp.csr_array(tuple(parts), tuple(shape))

    return kind(*(item(field.name) for field in fields(kind)))
