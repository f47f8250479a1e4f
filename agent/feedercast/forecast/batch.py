"""Many nodes' models as one.

Whatever learns from whole days holds its state in arrays with a row per node, and the agent runs it with a
single row. States are frozen dataclasses or named tuples of such arrays, nested to any depth. So one node's
and a network's are learned by the same code, and these functions join and part them.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

State = TypeVar("State")
Array = NDArray[Any]  # mostly of single precision, which halves both the state and the time


def stacked(states: Sequence[State]) -> State:
    """The rows of all the states. A part that only some of them have is zeros in the others."""
    return _each_array(lambda *arrays: np.concatenate(arrays), states)


def rows_of(state: State, rows: Array | slice) -> State:
    return _each_array(lambda array: array[rows].copy() if isinstance(rows, slice) else array[rows], [state])


def chosen(is_first: Array, first: State, second: State) -> State:
    """For each node, the row of the first state or of the second."""
    if is_first.all():
        return first
    if not is_first.any():
        return second

    def choose(one: Array, other: Array) -> Array:
        return one if one is other else np.where(is_first.reshape(-1, *[1] * (one.ndim - 1)), one, other)

    return _each_array(choose, [first, second])


def appended(table: Array, row: Array) -> Array:
    """A table [nodes, days, ...] with a new day at its end, and without its oldest."""
    return np.concatenate([table[:, 1:], row[:, None]], axis=1, dtype=table.dtype)


def _each_array(function: Callable[..., Array], states: Sequence[State]) -> State:
    return cast(State, _mapped(function, states))


def _mapped(function: Callable[..., Array], states: Sequence[Any]) -> Any:
    known = [state for state in states if state is not None]
    if not known:
        return None
    if len(known) < len(states):
        zeros = _mapped(np.zeros_like, known[:1])
        states = [zeros if state is None else state for state in states]
    kind: Any = type(known[0])
    if kind is np.ndarray:
        return function(*states)
    return kind(*[_mapped(function, [getattr(each, name) for each in states]) for name in _field_names(kind)])


@cache
def _field_names(kind: Any) -> Sequence[str]:
    return [field.name for field in fields(kind)] if is_dataclass(kind) else list(kind._fields)
