"""How a collection was made."""

from dataclasses import dataclass

from .._display import table


@dataclass(frozen=True, kw_only=True)
class Report:
    """How a collection was made.

    Attributes
    ----------
    converged : bool
        False only for the partial result that a `ConvergenceError` carries.
    error : float
        The estimated relative error of the step that made the collection. After `interpolate`
        it is the largest error found over the largest modulus found, or the mean error as an
        rtol if that is worse.
    evaluations : int
        The number of points that the function received.
    seconds : float
        The wall-clock time.
    """

    converged: bool = True
    error: float = 0.0
    evaluations: int = 0
    seconds: float = 0.0

    def __repr__(self) -> str:
        return (
            f"Report(converged={self.converged}, error={self.error:.2g}, "
            f"evaluations={self.evaluations}, seconds={self.seconds:.3g})"
        )

    def _repr_html_(self) -> str:
        rows = [("converged", self.converged), ("error", f"{self.error:.2g}")]
        rows += [("evaluations", f"{self.evaluations:,}")] * bool(self.evaluations)
        return table("Report", [*rows, ("seconds", f"{self.seconds:.3g}")])
