"""The choice between several algorithms, or *routes*, for one operation.

An operation lists its routes with their estimated costs, and `take_cheapest_route` tries them from
the cheapest on. A route that finds the problem unsuited to it raises `RouteDeclined`, and the next
one runs. One that returns None has given up on a region, which is then split. The logger
``patchtt.routes`` records the costs and each outcome at the level DEBUG.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Generic, TypeVar

_log = logging.getLogger("patchtt.routes")
_Result = TypeVar("_Result", covariant=True)

# Costs that stand in for the estimates, by operation and route. They hold in all threads.
_overrides: dict[tuple[str, str], float] = {}


class RouteDeclined(Exception):
    """A route cannot solve this problem, or not cheaply. The message gives the reason."""

    #: If all routes of an operation have declined, the message of the last.
    last_reason = ""


@dataclass(frozen=True)
class Route(Generic[_Result]):
    """One algorithm for the problem in hand."""

    name: str
    #: Returns the result, or raises `RouteDeclined`.
    run: Callable[[], _Result]
    #: In any unit that the operation's routes share. A route of infinite cost is not tried, and
    #: routes of equal cost are tried in the order in which they are listed.
    cost: float = 0.0


def take_cheapest_route(operation: str, routes: Iterable[Route[_Result]]) -> _Result:
    """The result of the cheapest of the `routes` that does not decline.

    `operation` names them in the log, and for `force_route` and `close_route`. If all decline, the
    `RouteDeclined` that is raised has their reasons.
    """

    def cost(route: Route[_Result]) -> float:
        return _overrides.get((operation, route.name), route.cost)

    ordered, reasons = sorted(routes, key=cost), []
    _log.debug("%s: the costs are %s", operation, [(r.name, float(cost(r))) for r in ordered])
    for route in ordered:
        if cost(route) == math.inf:
            break
        try:
            result = route.run()
        except RouteDeclined as reason:
            _log.debug("%s: route %s declined, since %s", operation, route.name, str(reason))
            reasons.append((route.name, str(reason)))
        else:
            outcome = "gave up" if result is None else "ran"
            _log.debug("%s: route %s %s", operation, route.name, outcome)
            return result
    refusal = RouteDeclined(
        f"no route of {operation} serves ({'; '.join(map(': '.join, reasons))})"
    )
    refusal.last_reason = reasons[-1][1] if reasons else ""
    raise refusal


def force_route(operation: str, name: str) -> AbstractContextManager[None]:
    """Within this context, an `operation` tries the route `name` first, whatever it costs."""
    return _overriding(operation, name, -math.inf)


def close_route(operation: str, name: str) -> AbstractContextManager[None]:
    """Within this context, an `operation` never tries the route `name`."""
    return _overriding(operation, name, math.inf)


def is_forced(operation: str, name: str) -> bool:
    """Whether a route is forced, and so must not decline merely because another is cheaper."""
    return _overrides.get((operation, name)) == -math.inf


@contextmanager
def _overriding(operation: str, name: str, cost: float) -> Iterator[None]:
    before = dict(_overrides)
    _overrides[operation, name] = cost
    try:
        yield
    finally:
        _overrides.clear()
        _overrides.update(before)
