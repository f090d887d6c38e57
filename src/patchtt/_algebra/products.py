"""Products of collections: match variables by name, sum some, keep the rest."""

import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from .._budget.target import Target
from .._budget.total import approximate_overlay
from .._errors import warn
from .._grid.description import describe
from .._grid.projector import Projector
from .._patches.contents import Contents
from .._patches.form import Form, names_for
from .._patches.move import move_all
from .._patches.packing import pack_projectors
from .._patches.patch import Patch
from .._patches.scale import normalised
from .._pointwise.sampled import rough_sizes
from .._pointwise.source import Train, in_double
from .._pointwise.volume import LARGEST, RMS
from .._products.plan import Factors, Plan
from .._products.work import Products
from .._quimb.compress import compression_methods
from .._running.checkpoint import digest
from .._train.backend import cast, dtype_of, known_values
from .._train.pair import right_end
from .care import with_care, with_rows
from .linear import compress
from .operands import at_scale, finished, promoted, zero_is_plain
from .scalars import sum_of_numbers

# Operands carry errors near their own tolerance, which no truncation below it can tell from signal.
_SLACK = 100
_SPARSE = 30
_OWN_METHODS = ("auto", "cross", "dense", "sketch")


def contract(
    first: Contents, second: Contents, over: Collection[str], target: Target, method: Any = "auto"
) -> Any:
    """The product, summed over some shared variables: contents, or a scalar if none is left."""
    _check_method(method, over)
    first, second = promoted([first, second])
    if method == "auto" and (not over or (first.form.rows and second.form.rows)):
        (first, second), target = with_care([first, second], target, compress)
    with target.execution.holding_checkpoint(
        lambda: {
            "pointwise": target.pointwise,
            "operation": "contract",
            "grids": [describe(first.grid), describe(second.grid)],
            "over": sorted(over),
            "rtol": target.rtol,
            "max_bond": target.max_bond,
            "method": method,
            "operands": [fingerprint(first), fingerprint(second)],
        }
    ):
        return _contract(first, second, over, target, method)


def _contract(
    first: Contents, second: Contents, over: Collection[str], target: Target, method: str
) -> Any:
    start = time.perf_counter()
    plan, pointwise = Plan(first.grid, second.grid, over), target.pointwise
    (firsts, exponent), (seconds, more) = (
        normalised(own.grid, own.patches) for own in (first, second)
    )
    firsts = move_all(first.grid, firsts, plan.first, pointwise=pointwise)
    seconds = move_all(second.grid, seconds, plan.second, pointwise=pointwise)
    firsts, seconds = _in_one_type(firsts, seconds)
    has_values = all(known_values(own[0].cores[0]) is not None for own in (firsts, seconds) if own)
    meetings = plan.meetings(firsts, seconds, with_norms=bool(plan.result.names) and has_values)
    if not plan.result.names:
        terms = [right_end(plan.pair(plan.met(own), Projector()))[0, 0, 0] for own in meetings]
        return sum_of_numbers([(term, exponent + more) for term in terms], first, "the result")

    slack = not pointwise and target.rtol > _SLACK * max(first.rtol, second.rtol)
    pairs: list[Factors] = []
    met = cache(lambda number: plan.met(pairs[number]))

    def regions() -> Iterator[Projector]:
        for pair in meetings:
            pairs.append(pair)
            yield plan.region(pair)

    def work_on(region: Projector, members: Sequence[int]) -> Products:
        factors = [plan.restrict(met(number), region) for number in members]
        return Products(plan, region, factors, pointwise, method, slack)

    scaled = target._replace(exponent=exponent + more)
    result = approximate_overlay(plan.result, regions(), work_on, scaled)
    patches = move_all(plan.result, result.patches, plan.final, pointwise=pointwise)
    result = at_scale(result._replace(patches=patches), exponent + more, first.dtype)
    form = _form_of(first, second, plan.final.names)
    changes = {"grid": plan.final, "rtol": target.rtol, "form": form}
    contents = with_rows(finished(first, result, [first, second], target, start, **changes))
    if contents.patches or not contents.doubt or any(map(_is_sparse, (firsts, seconds))):
        return contents
    return zero_is_plain(contents)


def _is_sparse(factor: Sequence[Patch]) -> bool:
    """Whether few of its entries count, so that what cancels in a product is a difference."""
    sizes = (rough_sizes(Train(in_double(patch.cores))) for patch in factor)
    return any(own[LARGEST] > _SPARSE * own[RMS] for own in sizes)


def _in_one_type(*sides: Sequence[Patch]) -> list[Sequence[Patch]]:
    """Only one factor may have needed double precision."""
    types = {dtype_of(patches[0].cores[0]) for patches in sides if patches}
    if len(types) < 2:
        return list(sides)
    wide = np.result_type(*types)
    return [[Patch(p, [cast(core, wide) for core in cores]) for p, cores in own] for own in sides]


def fingerprint(operand: Contents) -> tuple[str, float]:
    fixed = pack_projectors(operand.grid, [patch.projector for patch in operand.patches])
    cores = (core for patch in operand.patches for core in patch.cores)
    return digest([fixed, *cores]), operand.rtol


def _check_method(method: Any, over: Collection[str]) -> None:
    if method not in _OWN_METHODS and method not in compression_methods():
        raise ValueError(
            f"unknown method {method!r}: use one of {_OWN_METHODS}, "
            f"or of quimb's {compression_methods()}"
        )
    if method == "cross" and over:
        raise ValueError("method='cross' is for element-wise products, and cannot sum")


def _form_of(first: Contents, second: Contents, names: Collection[str]) -> Form:
    """An operand's form if the result has its variables; an operator from two operators."""
    for operand in (first, second):
        if set(operand.grid.names) == set(names):
            return operand.form
    rows = frozenset(names) & frozenset(first.grid.names)
    if first.form.rows and second.form.rows and 0 < len(rows) < len(names):
        return replace(first.form, rows=rows)
    return first.form.as_state()


def check_matmul(first: Contents, second: Contents, shared: Collection[str]) -> None:
    """Warn where ``@``, which matches names, does not do what it does for dense matrices."""
    if first.form.rows and set(shared) == first.form.rows:
        warn(
            f"@ sums over the shared {list(shared)}, which are this operator's rows, so its "
            "transpose acts. Use A.apply(x), or contract(A, x, over=...) if the transpose is meant."
        )
    is_state = list(second.grid.names) == names_for(second.form.index_ids[:1])
    if not shared and is_state and first.grid.site_dims == second.grid.site_dims:
        warn(
            f"{first.grid.names} and {second.grid.names} share no variable, so @ gives an outer "
            "product. Use A.expectation(psi) for an expectation value, or * if that is meant."
        )
