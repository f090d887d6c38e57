"""Weighted finite automata over digits, and the tensor trains that they are.

An automaton reads one symbol s_k at each site k, and moves from a state a to a state b with a
weight A_k[a, s_k, b]. A path weighs the product of its start weight u[a], the weights of its moves
and its accepting weight v[b]. A string of symbols weighs the sum over all paths that read it,

    T(s_1, ..., s_L) = u A_1[:, s_1, :] A_2[:, s_2, :] ... A_L[:, s_L, :] v.

This is a tensor train whose bond indices are the states. So whatever can be computed digit by digit
with a small memory, such as a carry or the outcome of a comparison, is a train of small bond
dimension. No factorisation is involved, and whole-number weights give exact cores.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

State = TypeVar("State", bound=Hashable)

Move: TypeAlias = tuple[Any, State, float]
"""The symbols that are read, as any numpy index into a site's axes; the next state; the weight."""


class TooManyStates(Exception):
    """An automaton has outgrown the limit that its caller set."""


class Automaton(Generic[State]):
    """A weighted finite automaton on a chain of sites, without unreachable and dead states.

    `shapes` has the axes of each site's symbols: `(radix,)` for a digit, and `(radix, radix)` for
    the digits of a row and a column. `start` maps the first states to their weights, and
    `moves(site, state)` lists the ways to go on, with each pair of a symbol and a next state at
    most once. `accept` gives the weight of a last state. If it is None, the last bond stays open,
    with one index for each of `states[-1]`.

    `TooManyStates` is raised if some site has more than `max_pairs` pairs of a reachable state
    and a symbol.
    """

    def __init__(
        self,
        shapes: Sequence[tuple[int, ...]],
        start: Mapping[State, float],
        moves: Callable[[int, State], Iterable[Move[State]]],
        accept: Callable[[State], float] | None,
        *,
        max_pairs: float = math.inf,
    ) -> None:
        self._shapes, self._start, self._accept = shapes, start, accept
        # Forwards, the reachable states are numbered in the order in which they are found.
        reachable = [[state for state, weight in start.items() if weight]]
        self._edges: list[list[tuple[int, Any, int, float]]] = []
        for site, shape in enumerate(shapes):
            if len(reachable[site]) * math.prod(shape) > max_pairs:
                raise TooManyStates
            numbers: dict[State, int] = {}
            edges = [
                (left, symbols, numbers.setdefault(following, len(numbers)), weight)
                for left, state in enumerate(reachable[site])
                for symbols, following, weight in moves(site, state)
            ]
            self._edges.append(edges)
            reachable.append(list(numbers))
        # Backwards, a state is live if it leads to an accepting one.
        live = [{k for k, state in enumerate(reachable[-1]) if accept is None or accept(state)}]
        for edges in reversed(self._edges):
            live.append({left for left, _, right, _ in edges if right in live[-1]})
        # At each bond, the index of each live state's number.
        self._live = [{n: k for k, n in enumerate(sorted(kept))} for kept in reversed(live)]
        #: The states before each site and after the last, in the order of the bonds' indices.
        self.states = [
            [found[n] for n in kept] for found, kept in zip(reachable, self._live, strict=True)
        ]

    def cores(self) -> list[NDArray[np.float64]]:
        """The whole train. It is zero, with bonds of 1, if no string is accepted."""
        return [self.core(site) for site in range(len(self._shapes))]

    def core(self, site: int) -> NDArray[np.float64]:
        """One core, with axes (left, *shape, right). Those at the ends absorb u and v."""
        if not self.states[0]:
            return np.zeros((1, *self._shapes[site], 1))
        lefts, rights = self._live[site], self._live[site + 1]
        core = np.zeros((len(lefts), *self._shapes[site], len(rights)))
        for left, symbols, right, weight in self._edges[site]:
            if right in rights:
                core[lefts[left], ..., rights[right]][symbols] = weight
        if site == 0:
            start = np.array([self._start[state] for state in self.states[0]], float)
            core = (start @ core.reshape(len(core), -1)).reshape(1, *core.shape[1:])
        if site == len(self._shapes) - 1 and self._accept is not None:
            core = core @ np.array([[self._accept(state)] for state in self.states[-1]], float)
        return core
