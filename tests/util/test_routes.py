"""The protocol by which an operation chooses between its algorithms."""

import logging
import math

import pytest

from patchtt._util.routes import Route, RouteDeclined, close_route, force_route, take_cheapest_route


def decline():
    raise RouteDeclined("the rank is too high")


ROUTES = [
    Route("slow", lambda: "slow", 3.0),
    Route("never", lambda: "never", math.inf),
    Route("picky", decline, 1.0),
    Route("quick", lambda: "quick", 2.0),
]


def test_the_cheapest_route_that_accepts_runs_and_the_log_says_so(caplog):
    with caplog.at_level(logging.DEBUG, "patchtt.routes"):
        assert take_cheapest_route("sum", ROUTES) == "quick"
    assert caplog.messages == [
        "sum: the costs are [('picky', 1.0), ('quick', 2.0), ('slow', 3.0), ('never', inf)]",
        "sum: route picky declined, since the rank is too high",
        "sum: route quick ran",
    ]


def test_a_route_that_asks_for_a_split_ends_the_choice(caplog):
    with caplog.at_level(logging.DEBUG, "patchtt.routes"):
        assert take_cheapest_route("sum", [*ROUTES, Route("capped", lambda: None)]) is None
    assert caplog.messages[1:] == ["sum: route capped gave up"]


def test_a_route_can_be_forced_or_closed_for_one_operation_and_for_a_while():
    with close_route("sum", "quick"):
        with force_route("sum", "never"):
            assert take_cheapest_route("sum", ROUTES) == "never"
        assert take_cheapest_route("sum", ROUTES) == "slow"
        assert take_cheapest_route("product", ROUTES) == "quick"
    assert take_cheapest_route("sum", ROUTES) == "quick"


def test_the_reasons_are_raised_if_no_route_serves():
    with pytest.raises(RouteDeclined, match="picky: the rank is too high"):
        take_cheapest_route("sum", ROUTES[1:3])
