"""A mean that the user gives as a function, in a form that can be saved."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from geofpca.core import Array
from geofpca.errors import DataError

from .domain import Domain


def tabulate(
    function: Callable[[Any], Any],
    domain: Domain,
    observed: Callable[[Callable[[Array], Array]], Array],
) -> PPoly:
    """A known mean as piecewise polynomials, so that a fit holds numbers and no code.

    Pieces are halved until they match to ten digits. Any observed time that is still off, as at a
    jump, starts a piece of its own, where the match is exact. `observed` filters the times.
    """

    def evaluate(times: Array) -> Array:
        try:
            values = np.asarray(function(domain.axis.decode(times.ravel())), dtype=float)
            values = np.broadcast_to(values, times.size)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The mean function must take an array of times and give a number for each: {error}"
            ) from error
        if not (finite := np.isfinite(values)).all():
            where = domain.axis.show(times.ravel()[~finite][0])
            raise DataError(f"The mean function is not finite at time {where}.")
        return values.reshape(times.shape)

    nodes = np.linspace(0, 1, 6, endpoint=False)[:, None]

    def pieces(breaks: Array) -> PPoly:
        widths = np.diff(breaks)
        values = evaluate(breaks[:-1] + nodes * widths)
        local = np.linalg.solve(np.vander(nodes[:, 0]), values - values[0])
        local[-1] = values[0]
        # A last, straight piece holds the value and the slope at the very end.
        slope = np.polyval(np.polyder(local[:, -1]), 1) / widths[-1]
        last = [0, 0, 0, 0, slope, evaluate(breaks[-1:])[0]]
        coefficients = np.column_stack([local / widths ** np.arange(6)[::-1, None], last])
        return PPoly(coefficients, np.append(breaks, domain.end + domain.length))

    breaks = np.unique(np.linspace(domain.start, domain.end, 129))
    rough = evaluate(breaks)
    tolerance = 1e-10 * np.ptp(rough) + 1e-14 * np.abs(rough).max()
    for _ in range(30):
        probes = breaks[:-1] + np.array([[0.5], [0.08], [0.6], [0.999]]) * np.diff(breaks)
        off = (np.abs(pieces(breaks)(probes) - evaluate(probes)) > tolerance).any(0)
        if not off.any() or len(breaks) > 10_000:
            break
        breaks = np.union1d(breaks, probes[0, off])
    table = pieces(breaks)
    off = observed(
        lambda times: np.unique(times[np.abs(table(times) - evaluate(times)) > 10 * tolerance])
    )
    return pieces(np.union1d(breaks, off))
