"""The relative error of successive steps that share one tolerance.

If a first step has the relative error a, its result is at most 1 + a times as large as the exact
one. A second step with the relative error b therefore brings the total to a + (1 + a) b.
"""

from dataclasses import dataclass


@dataclass
class ErrorLedger:
    """The account of one tolerance. Give each step at most `remaining`, and `charge` its error."""

    rtol: float
    #: A bound on the relative error of all steps so far.
    total: float = 0.0

    @property
    def remaining(self) -> float:
        """The largest relative error of a further step that keeps the total within `rtol`."""
        return self.remaining_after(self.total)

    def remaining_after(self, spent: float) -> float:
        """What would remain if the total were `spent`, for steps whose shares are fixed."""
        return max(self.rtol - spent, 0.0) / (1 + spent)

    def charge(self, error: float) -> None:
        """Add a step whose `error` is relative to the result of the steps before it."""
        if error:  # An infinite total times zero would be NaN.
            self.total += (1 + self.total) * error
