"""How a collection appears to quimb."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from .._grid.digits import DigitGrid
from .._grid.layout import Digit


@dataclass(frozen=True)
class Form:
    """How patches appear to quimb: as states, or as operators if `rows` is given."""

    #: The ids of the site indices, or of the upper and the lower indices.
    index_ids: tuple[str, ...] = ("k{}",)
    site_tag_id: str = "I{}"
    #: The variables on an operator's upper indices.
    rows: frozenset[str] | None = None

    def as_state(self) -> "Form":
        return Form(self.index_ids[:1], self.site_tag_id)

    def readable_on(self, grid: DigitGrid) -> "Form":
        """This form if its rows can be read back from quimb on the grid; otherwise a state's."""
        if self.rows is None:
            return self
        names = names_for(self.index_ids)
        if set(names) == set(grid.names):
            readable = self.rows == set(names[:1])
        else:
            readable = all(rows_first(s, self.rows) == list(range(len(s))) for s in grid.sites)
        return self if readable else self.as_state()

    def as_operator(self, rows: Collection[str]) -> "Form":
        ids = ("k{}", "b{}") if self.rows is None else self.index_ids
        return Form(ids, self.site_tag_id, frozenset(rows))


def rows_first(digits: Sequence[Digit], rows: Collection[str]) -> list[int]:
    """The order that a site's digits have in an MPO."""
    return sorted(range(len(digits)), key=lambda k: digits[k][0] not in rows)


def names_for(ids: tuple[str, ...]) -> list[str]:
    names = [id_.replace("{}", "") for id_ in ids]
    return names if all(names) and len(set(names)) == len(names) else ["k", "b"][: len(ids)]
