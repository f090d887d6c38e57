"""A formula as a directed acyclic graph of leaves and element-wise steps.

The graph is a table, in which steps refer to their arguments by `Node`. Two formulas that grew from
the same collection hold the same nodes for it, so the union of their tables has each part once. A
table is never changed, and holds nothing that its result does not depend on.
"""

import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._linalg.backend import Array
from .._patches.patch import Patch
from .._patches.patched_tt import Care, PatchedTT, Report, with_terms
from .._util.threads import cached_property

_SYMBOLS: dict[Any, str] = {
    **{np.add: "+", np.subtract: "-", np.multiply: "*", np.divide: "/", np.power: "**"},
    **{np.less: "<", np.less_equal: "<=", np.greater: ">", np.greater_equal: ">="},
    **{np.equal: "==", np.not_equal: "!=", np.logical_and: "&", np.logical_or: "|"},
}
_DEPTH_SHOWN = 5  # The text of a formula leaves out deeper steps.


class Node:
    """The identity of one leaf or step, in every formula that has it."""

    #: The formula that ends at this node, for as long as a collection holds it.
    formula: Callable[[], "Formula | None"] = staticmethod(lambda: None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Node, ()


Argument: TypeAlias = Node | bool | float | complex


class Leaf(NamedTuple):
    """A stored collection. The values of a mask count as exactly 0 or 1."""

    value: PatchedTT
    is_mask: bool = False
    #: Whether it stands for the older steps of a formula that grew too long.
    was_step: bool = False


class Step(NamedTuple):
    """A ufunc, `numpy.where`, `numpy.real` or `numpy.imag` of earlier nodes and of numbers."""

    function: Callable[..., Any]
    arguments: tuple[Argument, ...]
    #: A zero with the grid, the type, the backend and the tolerance of the result.
    like: PatchedTT
    is_mask: bool
    #: The file and the line at which the user wrote it.
    place: str
    #: Its tolerance if exact terms had not tightened it. A function of a sum starts from this one.
    asked_rtol: float = 0.0

    @property
    def operands(self) -> list[Node]:
        """The arguments that are not numbers."""
        return [argument for argument in self.arguments if isinstance(argument, Node)]


Table: TypeAlias = dict[Node, Leaf | Step]


class Formula:
    """The part of a `table` that a `root` depends on. Each node comes after its arguments."""

    def __init__(self, table: Table, root: Node) -> None:
        needed = nodes_under(table, root)
        self.table: Table = {node: entry for node, entry in table.items() if node in needed}
        self.root = root
        #: Its value, once that has been computed.
        self.value: PatchedTT | None = None
        #: Its value as an inner result of a polynomial, with the options that were used for that.
        self.as_inner: tuple[Any, Any] | None = None
        #: For a leaf whose cores the user can change in place, the copy that steps use.
        self.copy: Formula | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.table, self.root), {"value": self.value}

    def share_results(self) -> None:
        """Let longer formulas use what is computed for this one, for as long as it lives."""
        self.root.formula = weakref.ref(self)

    @classmethod
    def of_leaf(cls, value: PatchedTT, *, is_mask: bool = False) -> "Formula":
        """The formula that is only a stored `value`."""
        node = Node()
        return cls({node: Leaf(value, is_mask)}, node)

    @property
    def last(self) -> Leaf | Step:
        """The step or the leaf that gives the result."""
        return self.table[self.root]

    @property
    def outline(self) -> PatchedTT:
        """What is known of the result without computing: a leaf's value, or else `like`."""
        return self.last.value if isinstance(self.last, Leaf) else self.last.like

    @cached_property
    def like(self) -> PatchedTT:
        """A zero with the grid, the type, the backend and the tolerance of the result."""
        if isinstance(self.last, Step):
            return self.last.like
        zero = replace(self.outline, patches=[], report=Report(), earlier_error=0.0)
        return replace(zero, care=Care.NONE, terms=(), is_shifted=False)

    @property
    def asked_rtol(self) -> float:
        """As for a `Step`."""
        return self.last.asked_rtol if isinstance(self.last, Step) else self.last.value.rtol

    @cached_property
    def leaves(self) -> dict[Node, Leaf]:
        return {node: entry for node, entry in self.table.items() if isinstance(entry, Leaf)}

    @property
    def stored_values(self) -> list[PatchedTT]:
        """The values of the leaves."""
        return [leaf.value for leaf in self.leaves.values()]

    @cached_property
    def steps(self) -> dict[Node, Step]:
        return {node: entry for node, entry in self.table.items() if isinstance(entry, Step)}

    def part(self, node: Node) -> "Formula":
        """The formula that ends at a `node`.

        If a collection holds that formula, it is the same object, with its cached values.
        """
        part, held = Formula(self.table, node), node.formula()
        return held if held and held.leaves.keys() == part.leaves.keys() else part

    @property
    def cores(self) -> list[Array]:
        """The cores of all leaves."""
        return [core for value in self.stored_values for p in value.patches for core in p.cores]

    def with_cores(self, change: Callable[[Array], Array]) -> "Formula":
        """The same steps, under new nodes, on leaves whose cores are copied by `change`."""
        new = {node: Node() for node in self.table}

        def renamed(entry: Leaf | Step) -> Leaf | Step:
            if isinstance(entry, Leaf):
                patches = [Patch(p, list(map(change, cores))) for p, cores in entry.value.patches]
                value = with_terms(replace(entry.value, patches=patches), entry.value.terms)
                return entry._replace(value=value)
            arguments = (new[a] if isinstance(a, Node) else a for a in entry.arguments)
            return entry._replace(arguments=tuple(arguments))

        table = {new[node]: renamed(entry) for node, entry in self.table.items()}
        return Formula(table, new[self.root])

    def text(self, node: Node | None = None) -> str:
        """The formula up to a `node` or to its end, in which the leaves are called F1, F2, ..."""
        names = {leaf: f"F{number}" for number, leaf in enumerate(self.leaves, 1)}

        def written(argument: Argument, depth: int, *, bracketed: bool) -> str:
            if not isinstance(argument, Node):
                return f"{argument:g}" if isinstance(argument, float) else str(argument)
            if argument in names or not depth:
                return names.get(argument, "...")
            function, arguments, *_ = self.steps[argument]
            symbol = _SYMBOLS.get(function)
            parts = [written(each, depth - 1, bracketed=bool(symbol)) for each in arguments]
            if not symbol:
                return f"{function.__name__}({', '.join(parts)})"
            return f"({f' {symbol} '.join(parts)})" if bracketed else f" {symbol} ".join(parts)

        return written(node or self.root, _DEPTH_SHOWN, bracketed=False)


def values_of(arguments: Sequence[Argument], values: Mapping[Node, Array]) -> list[Array]:
    """The `arguments` of a step, with each node replaced by its `values`."""
    return [values[a] if isinstance(a, Node) else a for a in arguments]


def nodes_under(table: Table, root: Node) -> set[Node]:
    """The `root` and all nodes that it depends on. One that the `table` lacks counts as a leaf."""
    found: set[Argument] = {root}
    for node in reversed(table):
        if node in found and isinstance(step := table[node], Step):
            found.update(step.arguments)
    return {node for node in found if isinstance(node, Node)}
