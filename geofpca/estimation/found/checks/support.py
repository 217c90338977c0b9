"""Checks that the data can bear the curves that were fitted to them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geofpca.core import Array
from geofpca.core.likelihood.objective import Objective
from geofpca.core.solvers.newton import newton
from geofpca.core.solvers.starts import null_point
from geofpca.core.visits import Visits
from geofpca.data.container import LongitudinalData
from geofpca.errors import counted, option

from .evidence import FEW_SUBJECTS, Evidence

# With fewer effective subjects than this, most of the weight lies on a handful.
_FEW_EFFECTIVE = 20
# A thin stretch with this share of the variance can double the leading eigenvalue.
_THIN_SHARE = 0.5
# Typical curves that leave the data's range by this many times its width are not of these data.
_OVERSHOOT = 1.0
# Pure noise gives this gain in CV over no component at all in fewer than one sample in twenty, even
# to the best of many models.
_CLEAR_COMPONENT = 4.0
# With this gain over the fit's own mean alone, fitting the mean anew could not close the gap.
_BEYOND_DOUBT = 200.0


def _events_outside(seen: Evidence, start: float, end: float) -> int:
    def count(part: LongitudinalData) -> tuple[int]:
        times = part._traits["event_time"][part._traits["event"] > 0]
        return (int(((times < start) | (times > end)).sum()),)

    return int(seen.parts.sum(count)[0])


def thin_stretch(seen: Evidence) -> Iterator[str]:
    few = min(FEW_SUBJECTS, max(2, seen.problem.data.n_subjects // 4))
    start, end = (float(own[few - 1]) for own in seen.span)
    if not (total := seen.variance.sum()) or start >= end:
        return
    axis = seen.model.scaling.domain.axis
    before, after = (
        seen.variance[side].sum() / total for side in (seen.grid < start, seen.grid > end)
    )
    if before + after > _THIN_SHARE:
        early, late = bool(before > after / 3), bool(after > before / 3)
        sides = [f"before {axis.show(start)}"] * early + [f"after {axis.show(end)}"] * late
        start, end = start if early else seen.span[0][0], end if late else seen.span[1][0]
        remedy = (
            f"Keep the range {axis.show_range(start, end)} with {seen.between(start, end)}, and "
            "give no wider domain."
        )
        if (events := seen.model.scaling.events) and (lost := _events_outside(seen, start, end)):
            remedy = (
                f"Read them from {axis.show_range(start, end)} only. Cutting the data to that "
                f"range would drop {lost:,} of {counted(sum(events.counts), 'event')}."
            )
        yield (
            f"Fewer than {few} subjects are seen {' or '.join(sides)}, yet "
            f"{before + after:.0%} of the curves' variance lies there, so the eigenvalues and "
            f"eigenfunctions are unsure. {remedy}"
        )


def overshoot(seen: Evidence) -> Iterator[str]:
    if seen.problem.options.latent:
        return
    transform, values = seen.model.scaling.transform, seen.tally[:2]
    (low, high), mean = transform(values), seen.model.mean_and_effects(seen.grid)[0]
    lower, upper = (mean + sign * 2 * np.sqrt(seen.variance) for sign in (-1, 1))
    if (beyond := np.maximum(low - lower, upper - high)).max() > _OVERSHOOT * (high - low):
        k = beyond.argmax()
        remedy = "a smaller n_basis" if seen.model.knots == "visits" else option("knots", "visits")
        yield (
            f"The model's spread far exceeds the data's. At {seen.at(seen.grid[k])} "
            f"its curves run from {transform.inverse(lower[k]):.3g} to "
            f"{transform.inverse(upper[k]):.3g}, for values from {values[0]:g} to {values[1]:g}. "
            f"Too few visits hold them there. Give {remedy}, or keep a narrower range of time."
        )


def no_component(seen: Evidence) -> Iterator[str]:
    point, n = seen.model.point, seen.problem.data.n_observations
    if not point.rank or seen.record.cv_score is None:
        return
    score = seen.record.cv_score - seen.model.scaling.deviance(0.0, n)
    objective, noise = seen.objective, seen.objective.noise
    rest = np.concatenate([np.zeros(seen.model.design.mean_columns.start), -point.beta, [1]])
    squares = max(rest @ objective.cohort.totals[0] @ rest, 1e-300)
    if noise.constant and n * (1 + np.log(squares / n)) - score > _BEYOND_DOUBT:
        return
    if noise.serial and not seen.model.several:
        # With a longer range the noise would simply take the components' place.
        reach = noise.correlation(point.theta)[1]
        objective = objective.with_noise(serial=noise.serial._replace(longest=reach))
    objective = replace(objective.with_noise(rough=True), prior=None)

    def null(objective: Objective, rival: float) -> float:
        """The deviance with no component, or else one that stays far above the `rival`."""
        start = null_point(objective)
        if not noise.constant:
            far = rival + _BEYOND_DOUBT
            start = newton(objective, start, tolerance=0.1, straight_above=0, cutoff=far).point
        return objective.deviance(start)

    if objective.cohort.is_large:
        own = objective.pilot.deviance(point)
        if null(objective.pilot, own) - own > _BEYOND_DOUBT:
            return
    # Its own CV score would add about 2 for each of the noise's parameters and the mean's line.
    optimism = 2 * (1 + point.theta.size + min(point.beta.size, 2 * len(noise.each)))
    unevenness = objective.cohort.weights[1] / objective.cohort.weights[0]
    if null(objective, score) - score < (_CLEAR_COMPONENT - optimism) * unevenness:
        yield (
            "The components are not clearly there: the mean and the noise alone predict new "
            "subjects about as well. Do not interpret the eigenfunctions or the scores. More "
            "subjects, or more visits of each, may show them."
        )


def uneven_weights(seen: Evidence) -> Iterator[str]:
    n, effective = seen.problem.data.n_subjects, seen.objective.cohort.effective_size
    if effective < min(_FEW_EFFECTIVE, n / 2):
        yield (
            f"The weights are so uneven that {n:,} subjects count for about {effective:.0f}. A "
            "few of them decide the fit, and its intervals do not hold. Check the largest "
            "weights, or trim them."
        )


def never_together(seen: Evidence) -> Iterator[str]:
    if not seen.model.several:
        return
    names = seen.problem.data.outcomes

    def pairs(visits: Visits) -> tuple[Array]:
        seen = np.zeros((len(visits), len(names)))
        seen[visits.owner, visits.outcome] = 1
        return (seen.T @ seen,)

    for j, k in np.argwhere(np.triu(seen.problem.parts.sum(pairs)[0] == 0))[:1]:
        yield (
            f"No subject has both {names[j]!r} and {names[k]!r}, so how they vary together is "
            "a guess. Check that the subjects' labels agree between the outcomes."
        )
