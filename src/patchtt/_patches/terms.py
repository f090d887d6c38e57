"""The terms of a differential operator, which it keeps beside its cores.

On 40 bits the entries of a Laplacian are 1e24, and nothing can be computed from cores that cancel
to that degree. Its inverse and its exponential are harmless, but they need to know what the
operator is. So an operator of `patchtt.operators` is also held as a sum of `Term`s: a number, times
a coefficient function, times a finite difference in one variable. A term is the identity in every
other variable.

An empty tuple of terms means that they are unknown, as for a kernel or a product of two
differences. The functions here give the terms of multiples, sums and products.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Generic, NamedTuple, TypeAlias, TypeVar

Function = TypeVar("Function")

#: The kinds of a variable's lower and upper end. One step outside lies 0 ("zero"), the last value
#: ("reflect"), or that of the other end ("wrap").
Ends: TypeAlias = tuple[str, str]
END_KINDS = ("zero", "reflect", "wrap")

#: For each first difference, the weights of u[m - 1], u[m] and u[m + 1], times the spacing.
FIRST_DIFFERENCES = {"centered": (-0.5, 0.0, 0.5), "forward": (0, -1, 1), "backward": (-1, 1, 0)}
#: The second difference, and the same with the term's coefficient between its two first ones.
SECOND, FLUX = "second", "flux"


class Difference(NamedTuple):
    """A finite difference on three points of the variable `name`, over its spacing."""

    name: str
    #: `SECOND`, `FLUX` or a key of `FIRST_DIFFERENCES`.
    scheme: str
    ends: Ends


class Term(NamedTuple, Generic[Function]):
    """``factor * coefficient * difference``, in which None stands for the identity.

    In the scheme `FLUX` it is ``factor * d/dx coefficient d/dx``. The coefficient on a face is then
    the mean of the two points beside it, and at an end that is not wrapped it is the last value.
    """

    factor: complex
    difference: Difference | None = None
    #: In numpy and double precision. It may lack some of the operator's variables.
    coefficient: Function | None = None


Terms: TypeAlias = tuple[Term[Function], ...]


def scaled_terms(terms: Terms[Function], factor: complex) -> Terms[Function]:
    """The terms of a multiple."""
    return tuple(term._replace(factor=term.factor * factor) for term in terms if factor)


def summed_terms(operands: Iterable[Terms[Function]]) -> Terms[Function]:
    """The terms of a sum, in which those that differ only in their factors are one."""
    totals: dict[Term[Function], complex] = {}
    for terms in operands:
        if not terms:
            return ()
        for term in terms:
            kind = term._replace(factor=1.0)
            totals[kind] = totals.get(kind, 0.0) + term.factor
    return tuple(kind._replace(factor=factor) for kind, factor in totals.items() if factor)


def multiplied_terms(left: Terms[Function], right: Terms[Function]) -> Terms[Function]:
    """The terms of a matrix product, if each product of two of them is again a `Term`."""
    products = []
    for first in left:
        for second in right:
            has_two_coefficients = first.coefficient and second.coefficient
            differentiates = first.difference and (second.difference or second.coefficient)
            if has_two_coefficients or differentiates:
                return ()
            difference = first.difference or second.difference
            coefficient = first.coefficient or second.coefficient
            products.append((Term(first.factor * second.factor, difference, coefficient),))
    return summed_terms(products)


def with_coefficients(
    terms: Terms[Function], change: Callable[[Function], Function]
) -> Terms[Function]:
    """The terms after a `change` of each coefficient. Those that shared one still do."""
    changed = {c: change(c) for c in dict.fromkeys(term.coefficient for term in terms) if c}
    return tuple(
        term._replace(coefficient=term.coefficient and changed[term.coefficient]) for term in terms
    )


def with_renamed_differences(terms: Terms[Function], names: Mapping[str, str]) -> Terms[Function]:
    """The terms with new `names` for some of the variables that are differentiated."""

    def renamed(old: Difference | None) -> Difference | None:
        return old and old._replace(name=names.get(old.name, old.name))

    return tuple(term._replace(difference=renamed(term.difference)) for term in terms)
