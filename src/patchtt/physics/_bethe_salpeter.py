"""The Bethe-Salpeter equation in the particle-hole channel."""

from typing import Any

from .. import PatchCollection, add, contract
from ._arguments import Cap, checked_rtol, real_number
from ._stages import Stages


def bethe_salpeter(
    gamma: PatchCollection,
    chi0: PatchCollection,
    full: PatchCollection,
    *,
    beta: float,
    rtol: float | None = None,
    max_bond: Cap = "auto",
    progbar: bool = False,
    executor: Any = None,
) -> PatchCollection:
    """The right-hand side ``gamma - gamma chi0 full / beta**2`` of the equation for `full`.

    The products are matrix products in the fermionic frequencies, at each bosonic one. Their sums
    run over the grid only, so the result differs from `full` at first order in 1 / its length.

    Parameters
    ----------
    gamma, chi0, full : PatchCollection
        The irreducible vertex, the bare bubble and the full vertex, each of two fermionic
        frequencies and then a bosonic one. Variables are matched by position, and the result has
        the names of `gamma`. `chi0` need not be diagonal.
    beta : float
        The inverse temperature.
    rtol : float, optional
        The error of the result in the Frobenius norm. By default, the operands' loosest.
    max_bond, progbar, executor
        As for `contract`.
    """
    operands = {"gamma": gamma, "chi0": chi0, "full": full}
    beta = real_number(beta, "beta", positive=True)
    rtol = checked_rtol(rtol, max_bond, executor, **operands)
    for name, operand in operands.items():
        axes = list(operand.grid.axes.values())
        if len(axes) != 3 or axes[0] != axes[1] or axes != list(gamma.grid.axes.values()):
            raise ValueError(
                f"{name} has the axes {operand.grid.axes}, but each operand needs the same three: "
                "two equal fermionic ones, and then the bosonic one"
            )
    left, middle, right = (
        _named(operand, *names)
        for operand, names in zip(operands.values(), ("aim", "ijm", "jbm"), strict=True)
    )
    size = float(gamma.norm())
    options: dict[str, Any] = {"max_bond": max_bond, "executor": executor}

    def side(inner: float, outer: float, last: float) -> tuple[PatchCollection, list[float]]:
        with stage("chi0 times full"):
            dressed = contract(middle, right, over="j", rtol=inner, **options) / beta**2
        with stage("gamma times that"):
            ladder = contract(left, dressed, over="i", rtol=outer, **options)
        ladder = ladder.rename(**dict(zip("abm", gamma.grid.names, strict=True)))
        with stage("subtract"):
            result = add(gamma, -ladder, rtol=last, **options)
        return result, [size * float(dressed.norm()), float(ladder.norm()), float(result.norm())]

    with Stages(3, progbar) as stage:
        return stage.within(rtol, (0.4, 0.3, 0.3), side)


def _named(operand: PatchCollection, *names: str) -> PatchCollection:
    return operand.rename(**dict(zip(operand.grid.names, names, strict=True)))
