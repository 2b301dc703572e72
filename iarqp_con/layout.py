"""Named parameters: a dict, or any pytree, of numbers and arrays, laid out along one vector."""

import re
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from math import prod
from numbers import Number
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.errors import listed

PLACE = re.compile(r"\bx0?\[(\d+)\]")
"""How messages name an entry of the flat vector."""
SHOWN = 12
"""The names that a message lists."""


@dataclass(frozen=True)
class Layout:
    """A part of the parameters, which fills ``size`` entries from ``offset``: in the given order, C order."""

    name: str
    offset: int
    size: int
    keys: tuple[Any, ...] = ()
    parts: tuple["Layout", ...] = ()
    container: Any = None
    """A type, or JAX's description of a node. None for a number or an array."""
    shape: tuple[int, ...] = ()
    is_tensor: bool = False

    @classmethod
    def of(cls, tree: Any, is_pytree: bool = False, name: str = "", offset: int = 0) -> "Layout":
        """A list of plain numbers is an array. With ``is_pytree``, JAX's own nodes are containers too."""
        if (opened := _opened(tree, is_pytree)) is None:
            values = numbers_of(tree, f"x0's {name}" if name else "x0")
            return cls(name or "x", offset, values.size, shape=values.shape, is_tensor=is_tensor(tree))
        container, children = opened
        parts, end = [], offset
        for key, child in children.items():
            path = f"{name}.{key}".removeprefix(".") if isinstance(key, str) else f"{name or 'x'}[{key}]"
            parts.append(cls.of(child, is_pytree, path, end))
            end += parts[-1].size
        return cls(name, offset, end - offset, tuple(children), tuple(parts), container)

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.size)

    def leaves(self) -> Iterator["Layout"]:
        if self.container is None:
            yield self
        for part in self.parts:
            yield from part.leaves()

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry."""
        return tuple(
            leaf.name + (str(list(index)) if index else "")
            for leaf in self.leaves()
            for index in np.ndindex(leaf.shape)
        )

    def renamed(self, message: str) -> str:
        """With each x[i] of a message about the flat vector called by its name."""
        return PLACE.sub(lambda at: self.labels[i] if (i := int(at[1])) < self.size else at[0], message)

    def shown(self, flat: Array) -> str:
        """A line for each name."""
        lines = [
            f"{at.name} = {np.array2string(flat[at.span].squeeze(), sys.maxsize, precision=6, threshold=6)}"
            for at in self.leaves()
        ]
        return listed(lines, SHOWN, "\n")

    def tolist(self) -> list[str]:
        """For the programs that write a result as JSON by calling this on what is no number."""
        return list(self.labels)

    def built(self, leaf: Callable[["Layout"], Any]) -> Any:
        """The structure, filled with what ``leaf`` gives for each number or array."""
        kind: Any = self.container
        if kind is None:
            return leaf(self)
        children = [part.built(leaf) for part in self.parts]
        if hasattr(kind, "unflatten"):
            return kind.unflatten(children)
        if self.is_dict:
            return kind(zip(self.keys, children, strict=True))
        return kind(*children) if hasattr(kind, "_fields") else kind(children)

    def named(self, flat: Any) -> Any:
        """What a function is given: pieces of a vector of NumPy, of JAX, of PyTorch or of symbols."""
        return self.built(lambda at: flat[at.span].reshape(at.shape) if at.shape else flat[at.offset])

    def answer(self, flat: Array) -> Any:
        """What the user is given: floats, new arrays, and tensors where ``x0`` had tensors."""

        def leaf(at: Layout) -> Any:
            values = np.array(flat[at.span]).reshape(at.shape)
            if at.is_tensor:
                return sys.modules["torch"].from_numpy(values)
            return values if at.shape else values.item()

        return self.built(leaf)

    def children(self, tree: Any, subject: str, is_complete: bool = True) -> list[Any]:
        """What another tree holds for each part. None stands for a name that it may leave out."""
        if isinstance(tree, Mapping):
            given = dict(tree)
        elif isinstance(tree, list | tuple) and not self.is_dict and len(tree) == len(self.keys):
            return list(tree)
        elif not self.is_dict and (opened := _opened(tree, True)) is not None:
            given = opened[1]
        else:
            raise ValueError(
                f"{subject} has a {type(tree).__name__} for {self.name or 'the parameters'}. "
                f"Give the structure of x0, whose names there are {_listed(self.keys)}."
            )
        within = f" in {self.name}" if self.name else ""
        for key in given.keys() - set(self.keys):
            close = get_close_matches(str(key), map(str, self.keys), 1)
            remedy = f"Did you mean {close[0]!r}?" if close else f"The names are {_listed(self.keys)}."
            raise ValueError(f"{subject} names {key!r}{within}, but x0 does not. {remedy}")
        if is_complete and len(given) < len(self.keys):
            missing = _listed([key for key in self.keys if key not in given])
            raise ValueError(f"{subject} lacks {missing}{within}. Give an entry for every name of x0.")
        return [given.get(key) for key in self.keys]

    @property
    def is_dict(self) -> bool:
        return self.container in (dict, OrderedDict)

    def paired(self, tree: Any, subject: str) -> Iterator[tuple["Layout", Any]]:
        """Each number or array, with what a tree of the same structure holds in its place."""
        if self.container is None:
            yield self, tree
        elif self.parts:
            for part, child in zip(self.parts, self.children(tree, subject), strict=True):
                yield from part.paired(child, subject)

    def flat(self, tree: Any, subject: str = "x0", has_rows: bool = False) -> Array:
        """The inverse of ``named``. With ``has_rows``, a Jacobian: each array has one more axis, in front."""
        pieces = []
        for leaf, given in self.paired(tree, subject):
            values = numbers_of(given, f"{subject}'s {leaf.name}")
            rows = values.shape[: max(values.ndim - len(leaf.shape), 0)] if has_rows else ()
            own = values.shape[len(rows) :]
            if own != leaf.shape and (
                values.size != prod(rows) * leaf.size or min(len(own), len(leaf.shape)) > 1
            ):
                raise ValueError(
                    f"{subject} has shape {values.shape} for {leaf.name}, whose shape is {leaf.shape}. "
                    f"Give that shape{', after an axis for the rows' * has_rows}."
                )
            pieces.append(values.reshape((prod(rows), leaf.size) if has_rows else leaf.size))
        return np.concatenate(pieces, axis=-1)

    def spread(self, tree: Any, default: float, subject: str) -> Array:
        """As ``flat``, but a number may stand for a whole part, and ``default`` for one left out."""
        if tree is None or isinstance(tree, Number):
            return np.full(self.size, default if tree is None else tree, float)
        if self.container is not None:
            given = zip(self.parts, self.children(tree, subject, is_complete=False), strict=True)
            return np.concatenate([[], *(part.spread(child, default, subject) for part, child in given)])
        if isinstance(tree, list | tuple):
            tree = [default if entry is None else entry for entry in tree]
        values = numbers_of(tree, f"{subject} for {self.name}")
        try:
            return np.broadcast_to(values, self.shape or (1,)).ravel()
        except ValueError:
            raise ValueError(
                f"{subject} has shape {values.shape} for {self.name}, whose shape is {self.shape}. "
                "Give that shape, or one number for all."
            ) from None


def is_tensor(item: Any) -> bool:
    return "torch" in sys.modules and isinstance(item, sys.modules["torch"].Tensor)


def is_tree(x0: Any, is_pytree: bool) -> bool:
    """Whether a start has names. A list of numbers has none, whatever library they come from."""
    if not is_pytree or isinstance(x0, Mapping):
        return isinstance(x0, Mapping)
    if type(x0) in (list, tuple):
        return any(_opened(item, True) is not None or getattr(item, "ndim", 0) > 0 for item in x0)
    return x0 is not None and _opened(x0, True) is not None


def _opened(tree: Any, is_pytree: bool) -> tuple[Any, dict[Any, Any]] | None:
    """A container's kind, and its items by key. None for a number or an array."""
    if isinstance(tree, Mapping):
        return OrderedDict if isinstance(tree, OrderedDict) else dict, dict(tree)
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return type(tree), dict(zip(tree._fields, tree, strict=True))
    if type(tree) in (list, tuple):
        is_array = _is_plain(tree) and not (is_pytree and type(tree) is tuple)
        return None if is_array else (type(tree), dict(enumerate(tree)))
    if is_pytree and "jax" in sys.modules and not (trees := sys.modules["jax"].tree_util).all_leaves([tree]):
        children, node = trees.tree_flatten_with_path(tree, lambda item: item is not tree)
        keys = (getattr(key, "name", getattr(key, "key", k)) for k, ((key,), _) in enumerate(children))
        return node, dict(zip(keys, (child for _, child in children), strict=True))
    return None


def _is_plain(item: Any) -> bool:
    return all(map(_is_plain, item)) if type(item) in (list, tuple) else isinstance(item, Number)


def numbers_of(item: Any, subject: str) -> Array:
    try:
        values = np.asarray(
            item.detach().cpu().double() if is_tensor(item) and not item.is_complex() else item
        )
        if values.dtype.kind not in "cUS" and item is not None:
            return values.astype(float)
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ValueError(f"{subject} is {item!r:.60}. Give a real number, or an array of them.")


def _listed(keys: Any) -> str:
    return listed([*map(repr, keys)], SHOWN)
