"""The choice of step sizes for a derivative: its regions, and the finite difference in each.

A stencil acts on the leading digits of its variable alone. Each number of digits is a *level* with
a step h. At one point, a derivative of order n has the error

    gain * max(roughness, noise) / h^n,

where the gain and the roughness are defined in stencil.py. The roughness stays at the noise until
the step nears the width of a feature, or the distance to one, and then rises steeply. A long step
can pass over a ripple, so the error that a feature causes at one level counts for all longer steps.

1. `_measure_noise` reads the *noise* from the jumps that truncations have left between the cells of
   the grid. These show it better than the tolerance does, which an exact train does not use up and
   a train with a history may exceed.
2. An `_ErrorTable` holds the errors at all levels for some points. A region takes the level at
   which the worst of its points errs least. It is halved if other points lose digits by that.
   Otherwise that level is confirmed on all of its pivots, of which the worst join the table.
3. Beside a feature a central stencil needs a step well below the distance to it. So each region
   that is still short of digits tries the two `OneSided` stencils.

Values are relative to the function's largest modulus, and lengths to the variable's interval. The
*background* of a point is the function's size and slope there, which may be far below the largest.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._grid.digit_grid import Digit, DigitGrid
from ..._grid.projector import Projector, split
from ..._patches.patched_tt import PatchedTT
from .lines import Lines, Points
from .stencil import OneSided, Reading, Stencil

# The noise of the operand.
_LEAST_NOISE = 2e-15  # No train is evaluated better in double precision.
# The noise may exceed the tolerance by these factors: after some operations, and at single points
# of a function that is bounded only in the Frobenius norm.
_NOISE_EXCESS_POINTWISE = 100
_NOISE_EXCESS_FROBENIUS = 10_000
_MANY_JUMPS = 8  # A truncation leaves small jumps in more places than this.
_LARGEST_NOISE = 1e-3  # Higher jumps belong to the function, however many they are.
_NOISE_ROUGHNESS = 16  # Noise that alternates in sign is rougher than its jumps, up to this factor.
_PAST_ERRORS = 30  # Smooth errors from earlier operations may be this much above the noise.

# The error at one point and one level.
_PRODUCT_NOISE = 2e-14  # A truncation below this would store the product's own rounding errors.
_UNSEEN_NOISE = 0.4  # This share of the noise is assumed even on a line that shows none.
_SMOOTH_GROWTH = 32  # A smooth function's roughness grows by more than this from level to level.
_ROUGH_GROWTH = 9  # At a singularity, the error grows by less than this from level to level.
_LEAST_EXCESS_GROWTH = 0.05  # At a kink it does not grow, and 20 finer levels are counted.
_SAMPLING_MARGIN = 2  # The worst point errs about this much more than the worst of those seen.

# The regions.
_STEPS_PER_REGION = 8  # With longer steps, a stencil would mostly read other regions.
_SCALE_SEPARATION = 32  # The whole grid is split only if some points allow so much longer a step,
_LEAST_GAIN = 16  # and a part of it if they would have so much less error.
_MAX_SPLITS_AT_ONCE = 32  # Along a curve the regions keep doubling, and so they stop here.
_FAINTEST_BACKGROUND = 1e-12  # Smaller values may be the rounding errors of a zero.
_USEFUL_ERROR = 1e-3  # A background that is rougher than this has no digits to keep.
_NOISE_BESIDE_KINK = 1e-4  # No step resolves a kink, so we take the shortest with this noise.

# The points of the table.
_PROBES = np.array([0, 0.17, 0.38, 0.5, 0.62, 0.83, 1])  # Their places across a region.
_FIRST_POINTS = 12  # The table starts with this many random points, which see any ripple.
_NEW_POINTS = 4  # This many of the worst points of a check join it.
_END_POINTS = 24  # A check has this many at each end, where the one-sided stencils err most.


class Step(NamedTuple):
    """The stencil of one region, and the accuracy that it gives."""

    region: Projector
    stencil: Stencil
    #: The number of leading digits that it acts on.
    depth: int
    #: That of its fits at the ends.
    degree: int
    #: The largest modulus of the derivative that was seen, or 0 if that is a rounding error.
    size: float
    #: The estimated error at the worst point.
    error: float
    #: The noise that was measured, away from the ends.
    noise: float
    #: Whether the error is that of a feature which no step resolves.
    is_rough: bool


def choose_steps(
    source: PatchedTT, name: str, stencil: Stencil, aim: float, max_regions: int
) -> tuple[list[Step], float]:
    """The steps of some regions that tile the grid, and the relative noise of the `source`.

    The `stencil` is the central one along the variable `name`. There are at most `max_regions`, and
    none is split for the sake of points that have a relative error of `aim` already.
    """
    lines = Lines(source, name)
    noise, sharpest = _measure_noise(source, lines, stencil)
    table = _ErrorTable(lines, stencil, noise, aim)
    drawn = lines.sample_points(Projector())[:, :_FIRST_POINTS]
    table.add(np.hstack([drawn, sharpest[:, :_NEW_POINTS]]), Projector())
    steps = _central_steps(table, source.grid, max_regions)
    if len(steps) > 1:
        for is_forward in (True, False):
            one_sided = OneSided(stencil.order, stencil.length, stencil.periodic, is_forward)
            other = _ErrorTable(lines, one_sided, noise, aim, features=table.points)
            steps = [other.improved(s, table) if table.lacks_digits(s) else s for s in steps]
    return steps, noise.measured


class _Noise(NamedTuple):
    """Four levels of error in a function's values, relative to its largest modulus."""

    #: That of an evaluation of the train.
    rounding: float
    #: The largest of its reported error and of the jumps between its cells.
    measured: float
    #: No step is shortened for what lies within this. In a time loop that is the error of earlier
    #: steps, which a shorter one would make grow.
    tolerance: float
    #: A larger roughness is that of a feature.
    ceiling: float


def _read(
    lines: Lines, stencil: Stencil, points: Points, strides: list[int]
) -> tuple[NDArray[Any], Reading]:
    """The lines through some `points` at some `strides`, and what the `stencil` finds on them."""
    values, places = lines.around(
        points, strides, stencil.width, stencil.place, periodic=stencil.periodic
    )
    return values, stencil.read(values, places)


def _measure_noise(source: PatchedTT, lines: Lines, stencil: Stencil) -> tuple[_Noise, Points]:
    """The noise of a `source`, and its sample points from the roughest on.

    At the finest level a resolved function has no roughness, so that the train's jumps show.
    """
    points = lines.sample_points(Projector())
    jumps = _read(lines, stencil, points, [1])[1].roughness[:, 0, -1]
    rounding = max(_LEAST_NOISE, 2 * float(np.finfo(source.dtype).eps))
    reported = max(source.report.error, rounding)
    excess = _NOISE_EXCESS_POINTWISE if source.pointwise else _NOISE_EXCESS_FROBENIUS
    # A higher jump belongs to the function, unless there are many like it.
    highest = excess * max(reported, source.rtol)
    if jumps.max() > highest:
        highest = max(highest, _NOISE_ROUGHNESS * _common_jump(lines, stencil, jumps))
    measured = float(jumps[jumps <= highest].max(initial=reported))
    tolerance = min(source.rtol, _PAST_ERRORS * measured)
    if not stencil.periodic:  # The fits at the ends lose far more by a step that is too long.
        tolerance /= 4
    ceiling = _NOISE_ROUGHNESS * measured
    if source.report.inherited_error:  # Earlier steps have left errors that no jump shows.
        ceiling = max(ceiling, _NOISE_ROUGHNESS * source.rtol)
    return _Noise(rounding, measured, tolerance, ceiling), points[:, np.argsort(-jumps)]


def _common_jump(lines: Lines, stencil: Stencil, jumps: NDArray[np.float64]) -> float:
    """The height that small `jumps` at the sample points reach in many places, or else 0.

    They are noise whatever the tolerance says, since an earlier step may have had a looser one.
    Unlike a kink or a wave, a jump is no rougher at the next level.
    """
    points, stride = lines.sample_points(Projector()), lines.grid.variables[lines.name].radices[-1]
    if lines.length < stencil.width * stride:
        return 0.0
    is_jump = _read(lines, stencil, points, [stride])[1].roughness[:, 0, -1] < 1.5 * jumps
    heights = np.where(is_jump & (jumps < _LARGEST_NOISE), jumps, 0.0)
    order = np.argsort(-heights)
    firsts = np.sort(np.unique(points[lines.axis, order] // stencil.width, return_index=True)[1])
    return float(heights[order[firsts[_MANY_JUMPS]]]) if len(firsts) > _MANY_JUMPS else 0.0


def _central_steps(table: "_ErrorTable", grid: DigitGrid, max_regions: int) -> list[Step]:
    """Split the grid, one generation of regions at a time, until each has a step that suits it."""
    final: dict[Projector, Step] = {}
    regions, splits_left = [Projector()], max_regions - 1
    while regions:
        outcomes = {region: table.examine(region, may_split=splits_left > 0) for region in regions}
        final |= {region: step for region, step in outcomes.items() if isinstance(step, Step)}
        digits = {region: cut for region, cut in outcomes.items() if not isinstance(cut, Step)}
        splits = sum(grid.radix(digit) - 1 for digit in digits.values())
        if splits > min(splits_left, _MAX_SPLITS_AT_ONCE):
            regions, splits_left = list(digits), 0
            continue
        splits_left -= splits
        regions = [part for region, d in digits.items() for part in split(grid, region, [d])]
        if not regions:  # A feature may have been found after the regions beside it were done.
            regions = [region for region, step in final.items() if table.is_outdated(step)]
            final = {region: step for region, step in final.items() if region not in regions}
    return list(final.values())


class _ErrorTable:
    """The errors of a stencil at some points, for each level from the finest on."""

    def __init__(
        self,
        lines: Lines,
        stencil: Stencil,
        noise: _Noise,
        aim: float,
        features: Points | None = None,
    ) -> None:
        """`features` has a point on each feature. By default those are the table's own points."""
        self._lines, self._stencil, self._noise, self._aim = lines, stencil, noise, aim
        self._features = features
        radices = lines.grid.variables[lines.name].radices
        depths = [d for d in range(len(radices), 0, -1) if math.prod(radices[:d]) >= stencil.width]
        self._depths = depths or [len(radices)]
        self._strides = [math.prod(radices[depth:]) for depth in self._depths]
        exponents = [stencil.order * math.log2(math.prod(radices[:d])) for d in self._depths]
        self._inverse_powers = np.exp2(np.minimum(exponents, 900))  # 1 / h^n, kept in range.
        self._whole_growth = math.inf

        #: The points of the table, and their numbers in it.
        self.points = lines.box(Projector())[0][:, :0]
        self._numbers: dict[tuple[int, ...], int] = {}
        #: With axes (point, level, degree).
        self._errors = np.zeros((0, len(self._depths), len(stencil.degrees)))
        #: For each point, the error below which it has all the digits that are asked for.
        self._enough = np.zeros(0)

    def examine(self, region: Projector, *, may_split: bool) -> Step | Digit:
        """The step of a `region`, or the digit on which to split it."""
        checked = None
        while True:
            probes = self._probes(region)
            level, degree = self._best_level(region, is_final=not may_split)
            if may_split and (digit := self._digit_to_split(region, probes, level, degree)):
                if not region:
                    self._whole_growth = self._growth(region, level)
                return digit
            if checked == (level, degree):
                break
            checked = level, degree
            points = np.hstack([self._lines.sample_points(region), self._ends(region, level)])
            points = np.hstack([points, self._reaching_outside(region, level)])
            reading = self._check(points, region, level, degree)
        return self._step(region, level, degree, reading)

    def _step(self, region: Projector, level: int, degree: int, reading: Reading) -> Step:
        """The step of a `region` at a `level` that the `reading` of its points has confirmed."""
        scale, gain = self._inverse_powers[level], np.median(reading.gains[:, degree])
        derivatives = abs(reading.derivatives[:, degree])
        is_zero = (derivatives <= 4 * self._noise.rounding * reading.gains[:, degree]).all()
        seen = min(reading.roughness[:, -1].max(), self._noise.measured)
        noise = max(seen, self._noise.rounding, _PRODUCT_NOISE)
        error = _SAMPLING_MARGIN * self._worst_errors(region)[level, degree]
        growth = self._growth(region, level)
        if growth < _ROUGH_GROWTH and self._is_worst_a_fit(region, level, degree):
            # A fit's residual shows what one level adds. All finer ones make a geometric series.
            # Its sum is 1 / (growth - 1), here scaled to about 1 at the largest rough growth.
            error *= _ROUGH_GROWTH / max(growth - 1, _LEAST_EXCESS_GROWTH)
        needs_more_bits = level == 0 and error > _LEAST_GAIN * gain * self._noise.measured * scale
        return Step(
            region,
            self._stencil,
            self._depths[level],
            self._stencil.degrees[degree],
            size=0.0 if is_zero else float(derivatives.max() * scale),
            error=float(error),
            noise=float(gain * noise * scale),
            is_rough=bool(growth < _ROUGH_GROWTH or needs_more_bits),
        )

    def lacks_digits(self, step: Step) -> bool:
        """Whether a `step` of this table is too noisy for some background in its region."""
        is_ours = step.stencil == self._stencil
        return is_ours and bool(step.noise > self._enough[self._inside(step.region)].min())

    def improved(self, step: Step, central: "_ErrorTable") -> Step:
        """The step of this one-sided stencil if it is far better, and else the `central` `step`.

        A long step would take a faint tail for the background. So the two must agree to within the
        central one's noise, and its error stays the estimate.
        """
        self._probes(step.region)
        if _LEAST_GAIN * self._worst_errors(step.region).min() > step.error:
            return step
        other = self.examine(step.region, may_split=False)
        if not isinstance(other, Step) or _LEAST_GAIN * other.error > step.error:
            return step
        gap = abs(self._derivatives(other) - central._derivatives(step)).max()
        return other._replace(error=step.error) if gap <= 2 * step.noise else step

    def _derivatives(self, step: Step) -> NDArray[Any]:
        """What a `step` gives at the sample points of its region."""
        level, degree = self._depths.index(step.depth), self._stencil.degrees.index(step.degree)
        reading = self._read_level(self._lines.sample_points(step.region), level)
        return reading.derivatives[:, degree] * self._inverse_powers[level]

    def is_outdated(self, step: Step) -> bool:
        """Whether the stencil of a `step` reads a point of the table that shows a larger error."""
        level, degree = self._depths.index(step.depth), self._stencil.degrees.index(step.degree)
        if not (points := self._reaching_outside(step.region, level)).size:
            return False
        self._check(points, step.region, level, degree)
        return bool(self._worst_errors(step.region)[level, degree] > 2 * step.error)

    def _check(self, points: Points, region: Projector, level: int, degree: int) -> Reading:
        """Read some `points` of a `region` at one level, and enter the worst into the table."""
        reading = self._read_level(points, level)
        errors = (reading.gains * reading.roughness)[:, degree]
        self.add(points[:, np.argsort(-errors)[:_NEW_POINTS]], region)
        return reading

    def _read_level(self, points: Points, level: int) -> Reading:
        """What the stencil finds at some `points` on one level, with axes (point, degree)."""
        _, reading = _read(self._lines, self._stencil, points, [self._strides[level]])
        return Reading(*(each[:, 0] for each in reading))

    def add(self, points: Points, region: Projector) -> list[int]:
        """Enter some `points` of a `region` into the table. Returns their numbers there."""
        keys = list(map(tuple, points.T.tolist()))
        new = {key: k for k, key in enumerate(keys) if key not in self._numbers}
        if new:
            self._numbers |= {key: len(self._numbers) + k for k, key in enumerate(new)}
            points = points[:, list(new.values())]
            errors, enough = self._errors_at(points, self._level_count(region))
            missing = len(self._depths) - errors.shape[1]
            errors = np.pad(errors, ((0, 0), (0, missing), (0, 0)), constant_values=math.inf)
            self.points = np.hstack([self.points, points])
            self._errors = np.concatenate([self._errors, errors])
            self._enough = np.concatenate([self._enough, enough])
        return [self._numbers[key] for key in keys]

    def _errors_at(
        self, points: Points, count: int
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The errors of some `points` at the first `count` levels, and those that would do."""
        values, reading = _read(self._lines, self._stencil, points, self._strides[:count])
        _, roughness, gains, smooth_shares = reading
        scales = self._inverse_powers[:count, None]
        padded = np.pad(roughness, ((0, 0), (1, 1), (0, 0)), constant_values=math.inf)
        finer, coarser = padded[:, :-2], padded[:, 2:]
        is_smooth = _SMOOTH_GROWTH * finer < roughness
        # If noise hides the finer level, the coarser one has to tell.
        is_smooth |= (finer < 2 * self._noise.measured) & (_SMOOTH_GROWTH * roughness < coarser)
        noises = np.clip(roughness, _UNSEEN_NOISE * self._noise.measured, 2 * self._noise.measured)
        biases = np.where(is_smooth, smooth_shares, 1.0) * roughness
        errors = gains * scales * np.maximum(noises, biases)
        of_features = np.where(roughness > self._noise.ceiling, errors, 0.0)
        errors = np.maximum(errors, np.maximum.accumulate(of_features, axis=1))

        return errors, self._enough_at(errors, values, reading)

    def _enough_at(
        self, errors: NDArray[np.float64], values: NDArray[Any], reading: Reading
    ) -> NDArray[np.float64]:
        """For each point, the error below which it has the digits that are aimed at.

        That is relative to the background, which the line at the point's best level shows.
        """
        derivatives, roughness, gains, _ = reading
        levels, degrees = np.divmod(errors.reshape(len(errors), -1).argmin(axis=1), gains.shape[2])
        best = np.arange(len(errors)), levels, degrees
        lines = values[best[:2]]
        heights = abs(lines).max(axis=1)
        has_digits = (heights > _FAINTEST_BACKGROUND) & (roughness[best] < _USEFUL_ERROR * heights)
        # The `errors` assume the whole noise. A line that varies by less has only that share of it.
        variations = abs(lines - lines[:, :1]).max(axis=1) + self._noise.rounding * heights
        shares = np.clip(variations / self._noise.measured, 1e-100, 1.0)
        sizes = np.maximum(abs(derivatives[best]) * self._inverse_powers[levels], heights)
        return np.where(has_digits, self._aim * sizes / shares, math.inf)

    def _inside(self, region: Projector) -> NDArray[np.int64]:
        """The numbers of the table's points in a `region`."""
        first, last = self._lines.box(region)
        return np.flatnonzero(((first <= self.points) & (self.points <= last)).all(axis=0))

    def _level_count(self, region: Projector) -> int:
        """How many levels have steps that are short enough for a `region`."""
        if isinstance(self._stencil, OneSided):
            return len(self._strides)
        first, last = self._lines.box(region)
        extent = int((last - first)[self._lines.axis, 0]) + 1
        return max(sum(_STEPS_PER_REGION * stride <= extent for stride in self._strides), 1)

    def _worst_errors(self, region: Projector) -> NDArray[np.float64]:
        """The largest errors in a `region`, with axes (level, degree)."""
        return self._errors[self._inside(region), : self._level_count(region)].max(axis=0)

    def _best_level(self, region: Projector, *, is_final: bool = False) -> tuple[int, int]:
        """The best level and degree of a `region`, as indices.

        A kink errs alike at all levels. If the region `is_final`, no further split can shield the
        background from it. It then gets the shortest step that leaves the background some digits.
        """
        worst = self._worst_errors(region)
        gains = self._stencil.central_gain * self._inverse_powers[: len(worst)]
        errors = np.maximum(worst.min(axis=1), gains * self._noise.tolerance)
        noises = gains * self._noise.measured
        is_as_good = (errors < 1.5 * errors.min()) & (noises < _NOISE_BESIDE_KINK)
        level = int(is_as_good.argmax() if is_final and is_as_good.any() else errors.argmin())
        return level, int(worst[level].argmin())

    def _growth(self, region: Projector, level: int) -> float:
        """The factor by which the error in a `region` grows with each level beyond the best.

        It is some 1,000 for a smooth function, 1 at a kink, and 2^a if the derivative is like x^a.
        A region that is too small to tell has that of the whole grid.
        """
        errors = self._worst_errors(region)[level : level + 5, -1]
        if len(errors) < 3:
            return self._whole_growth
        ratios = errors[1:] / errors[:-1]
        return float(ratios.max()) if ratios[-2:].min() >= 1 else math.inf  # Noise makes it fall.

    def _is_worst_a_fit(self, region: Projector, level: int, degree: int) -> bool:
        """Whether the stencil is one-sided at the point of a `region` that errs most."""
        if isinstance(self._stencil, OneSided):
            return True
        inside, reach = self._inside(region), self._stencil.half * self._strides[level]
        worst = inside[self._errors[inside, level, degree].argmax()]
        position = self.points[self._lines.axis, worst]
        return not (self._stencil.periodic or reach <= position < self._lines.length - reach)

    def _probes(self, region: Projector) -> dict[Digit, list[int]]:
        """Enter points on the axes through the point that bars a longer step in a `region`.

        Returns their numbers for each variable, by its first free digit.
        """
        grid, (first, last) = self._lines.grid, self._lines.box(region)
        centre = (first + last) // 2
        if len(inside := self._inside(region)):
            level, degree = self._best_level(region)
            longer = min(level + 2, self._level_count(region) - 1)
            centre = self.points[:, inside[[self._errors[inside, longer, degree].argmax()]]]
        free = {}
        for axis, name in enumerate(grid.names):
            if digits := [digit for digit in grid.digits_of(name) if digit not in region]:
                low, extent = int(first[axis, 0]), int((last - first)[axis, 0]) + 1
                points = centre.repeat(len(_PROBES), axis=1)
                points[axis] = [low + min(int(place * extent), extent - 1) for place in _PROBES]
                free[digits[0]] = points
        numbers = self.add(np.hstack([*free.values(), centre]), region)
        return {d: numbers[k * len(_PROBES) :][: len(_PROBES)] for k, d in enumerate(free)}

    def _digit_to_split(
        self, region: Projector, probes: dict[Digit, list[int]], level: int, degree: int
    ) -> Digit | None:
        """The coarsest digit along whose variable some `probes` lose much by the region's step."""
        gain = _LEAST_GAIN if region else _SCALE_SEPARATION**self._stencil.order
        useful = []
        for digit, numbers in probes.items():
            count = self._level_count(split(self._lines.grid, region, [digit])[0])
            present = self._errors[numbers, level, degree]
            possible = self._errors[numbers, :count].min(axis=(1, 2))
            if (present > np.maximum(gain * possible, self._enough[numbers])).any():
                useful.append(digit)
        return min(useful, key=lambda digit: digit[1], default=None)

    def _ends(self, region: Projector, level: int) -> Points:
        """Points within a step of the faces of a `region`."""
        axis, (first, last) = self._lines.axis, self._lines.box(region)
        points = self._lines.sample_points(region)
        points = points[:, np.linspace(0, points.shape[1] - 1, _END_POINTS).astype(int)]
        offsets = points[axis] % min(self._strides[level], int((last - first)[axis, 0]) + 1)
        low, high = points.copy(), points.copy()
        low[axis], high[axis] = first[axis] + offsets, last[axis] - offsets
        return np.hstack([low, high])

    def _reaching_outside(self, region: Projector, level: int) -> Points:
        """Points of a `region` whose stencils may read a feature beside it."""
        axis, stride, length = self._lines.axis, self._strides[level], self._lines.length
        first, last = self._lines.box(region)
        points = self.points if self._features is None else self._features
        is_within = (first <= points) & (points <= last)
        is_within[axis] = ~is_within[axis]
        points = points[:, is_within.all(axis=0)]
        below, above = (first[axis] - points[axis]) % length, (points[axis] - last[axis]) % length
        from_below, from_above = points.copy(), points.copy()
        # The nearest points of the region that are a whole number of steps from each feature.
        from_below[axis] = first[axis] + (-below) % stride
        from_above[axis] = last[axis] - (-above) % stride
        reach = self._stencil.reach * stride
        points = np.hstack([from_below[:, below <= reach], from_above[:, above <= reach]])
        return points[:, (first[axis] <= points[axis]) & (points[axis] <= last[axis])]
