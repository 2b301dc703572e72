"""The traces of a callback, in the order in which they are worth trying."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from iarqp_con.modeling.expressions.graph import Node
from iarqp_con.modeling.from_scipy.tracing.arrays import Traced, unwrapped
from iarqp_con.modeling.from_scipy.tracing.stand_ins import stand_in
from iarqp_con.modeling.from_scipy.tracing.terms import Tape, node_of
from iarqp_con.objectives.automatic.rebinding import rebound

SHOWN = 80
"""The characters of an error's text that a message quotes."""


def traces(
    function: Callable[..., Any], args: tuple[Any, ...], shape: tuple[int, ...], tape: Tape
) -> Iterator[list[Node] | str]:
    """A root for each value, or why there is none. Only real calls can show one to be right."""
    call = (function, *args)
    yield _trace(call, shape, tape, is_opaque=False)
    for is_opaque in (False, True):
        yield _trace((rebound(item, partial(stand_in, tape)) for item in call), shape, tape, is_opaque)


def _trace(call: Iterable[Any], shape: tuple[int, ...], tape: Tape, is_opaque: bool) -> list[Node] | str:
    """``call`` yields the function, and then its further arguments."""
    tape.is_open, tape.is_opaque, tape.complaint = True, is_opaque, None
    try:
        with np.errstate(all="ignore"):
            function, *args = call
            output = function(Traced(tape.variables.reshape(shape).copy(), tape), *args)
        roots = [node_of(item) for item in _flat(output)]
    except Exception as error:  # whatever the function raises on symbols says only that it needs numbers
        text = str(error).partition("\n")[0][:SHOWN]
        return tape.complaint or f"on symbols it raises {type(error).__name__}: {text}"
    finally:
        tape.is_open = False
    return tape.complaint or roots


def _flat(output: Any) -> Iterator[Any]:
    output = unwrapped(output)
    if hasattr(output, "__array__") and not isinstance(output, np.generic):
        output = np.asarray(output).ravel().tolist()
    if isinstance(output, list | tuple):
        for item in output:
            yield from _flat(item)
    else:
        yield output
