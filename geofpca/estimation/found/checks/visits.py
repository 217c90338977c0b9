"""Visits that lie far from what the subject's others predict."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from geofpca.core.inference import outliers
from geofpca.core.likelihood.objective import Objective
from geofpca.core.visits import STRIDE
from geofpca.data.container import LongitudinalData
from geofpca.data.distributed import Data
from geofpca.errors import counted, option, quoted
from geofpca.estimation.found.model import Model

from .evidence import Evidence

# Real measurements stray to six standard deviations now and then. Typos go further.
_GROSS_RESIDUAL = 10.0


def outlying(data: Data, objective: Objective, model: Model, limit: float = 0) -> dict[str, Any]:
    """The columns of `Fit.outliers`, for residuals beyond chance and beyond `limit`."""
    limit = max(limit, outliers.beyond_chance(data.n_observations))
    found, scaling = outliers.find(objective, model.point, limit), model.scaling
    outcome, unit = np.divmod(found.time, STRIDE)
    time: Any = np.empty(len(unit))
    value, expected = time.copy(), time.copy()
    for j, own in enumerate(scaling.each):
        rows = outcome == j
        time[rows] = own.domain.start + own.domain.length * unit[rows]
        standard = np.array([found.value, found.value - found.error])[:, rows]
        value[rows], expected[rows] = own.transform.inverse(
            own.centre(time[rows]) + own.spread * standard
        )
    if isinstance(data, LongitudinalData):
        time, value = data.times[found.row], data.values[found.row]
    named = {"outcome": np.array(data.outcomes)[outcome.astype(int)]} if scaling.each[1:] else {}
    return {
        "observation": found.row,
        "subject": data.subjects.to_numpy()[found.subject] if len(time) else np.empty(0, object),
        **named,
        "time": time,
        "value": value,
        "expected": expected,
        "residual": found.residual,
    }


def gross_outliers(seen: Evidence) -> Iterator[str]:
    if "gaussian" not in seen.model.families:
        return
    data, axis = seen.problem.data, seen.model.scaling.domain.axis
    found = outlying(data, seen.objective, seen.model, _GROSS_RESIDUAL)
    if count := len(found["value"]):
        columns = (found[name][:3] for name in ("subject", "time", "value", "expected"))
        kinds = [f"{name} " for name in found.get("outcome", ())] or [""] * count
        named = "; ".join(
            f"subject {quoted(subject)} has {kind}{value:g} at {data.time_name} "
            f"{axis.show(time)}, where about {expected:.3g} is expected"
            for subject, time, value, expected, kind in zip(*columns, kinds[:3], strict=True)
        )
        heavy = {n: own.heavy for n, own in zip(data.outcomes, seen.model.noise.each, strict=True)}
        remedy = (
            "The heavy-tailed noise gives such values little weight."
            if all(heavy[name] for name in found.get("outcome", data.outcomes))
            else "They can distort the whole fit."
            if not seen.problem.options.takes_other_noise
            else f"They can distort the whole fit, unless you give {option('noise', 'heavy')}."
        )
        yield (
            f"{counted(count, 'visit')} may be mistyped, or otherwise outlying: {named}"
            f"{'; …' * (count > 3)}. Check the rows that fit.outliers() lists. {remedy}"
        )
