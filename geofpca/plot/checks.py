"""Whether the data suit the model, and how the fit was found."""

import numpy as np
from matplotlib.axes import Axes

from geofpca import Fit, LongitudinalData
from geofpca.errors import DataError
from geofpca.internal import Inside, time_axis

from . import style
from .curves import row_weights
from .panels import by_outcome


@by_outcome
def design(fit: Fit, *, data: LongitudinalData | None = None, ax: Axes | None = None) -> Axes:
    """The pairs of times at which one subject was seen. Elsewhere the covariance is a guess."""
    data, times = style.observations(fit, data)
    visits = np.diff(data.offsets)
    ends = np.cumsum(visits * (visits - 1))
    # Pairs are picked by number, since dense curves have too many to list.
    pairs = style.thinned(int(ends[-1]))
    owner = np.searchsorted(ends, pairs, "right")
    first, step = np.divmod(ends[owner] - 1 - pairs, visits[owner] - 1)
    second = (first + step + 1) % visits[owner]
    ax, time = style.axes(ax), fit.mean([]).time
    style.dots(
        ax,
        times[data.offsets[owner] + first],
        times[data.offsets[owner] + second],
        style.COLOURS[0],
    )
    if len(pairs) < ends[-1]:
        ax.set_title(f"{len(pairs):,} of {ends[-1]:,} pairs", loc="right", fontsize="small")
    style.label_time(ax, time)
    style.label_time(ax, time, "y")
    return ax


@by_outcome
def follow_up(fit: Fit, *, data: LongitudinalData | None = None, ax: Axes | None = None) -> Axes:
    """How many subjects are seen in each stretch of time, and how many are still followed."""
    data, ax, grid = (
        Inside(fit).own_observations(data, "This plot"),
        style.axes(ax),
        fit.mean().time,
    )
    domain = Inside(fit).model.own.domain
    unit = domain.unit(domain.axis.convert(data.times, time_axis(data)))
    time, bins = style.label_time(ax, grid), np.clip(unit * 20, 0, 19).astype(int)
    owner = np.repeat(np.arange(data.n_subjects), np.diff(data.offsets))
    seen = np.bincount(bins[np.diff(20 * owner + bins, prepend=-1) > 0], minlength=20)
    ax.fill_between(
        time[::5],
        [*seen, seen[-1]],
        step="post",
        color=style.COLOURS[5],
        lw=0,
        label="Seen in this stretch",
    )
    first, last, at = (
        np.sort(unit[data.offsets[:-1]]),
        np.sort(unit[data.offsets[1:] - 1]),
        np.linspace(0, 1, len(time)),
    )
    followed = np.searchsorted(first, at + 1e-9) - np.searchsorted(last, at - 1e-9)
    ax.plot(time, followed, color="black", label="Between first and last visit")
    ax.set(ylabel="Subjects", ylim=(0, None))
    ax.legend(fontsize="small")
    return ax


@by_outcome
def residuals(fit: Fit, *, data: LongitudinalData | None = None, ax: Axes | None = None) -> Axes:
    """Each value less its subject's curve, over time, with the noise's two standard deviations.

    Censored values and the other families have randomised quantile residuals, which are standard
    normal if the model holds.
    """
    inside, ax = Inside(fit), style.axes(ax)
    whole, (own, times) = inside.observations(data, "This plot"), style.observations(fit, data)
    latent, time = inside.model.own.latent, style.label_time(ax, fit.mean().time)
    left = inside.model.quantile_residuals(whole) if latent else fit.residuals(whole).values
    left = left[inside.own_rows(whole)]
    shown = latent | (style.sides(own) == 0)
    style.dots(ax, times[shown], left[shown])
    ax.axhline(0, color="black", lw=1)
    sd = np.ones(len(time)) if latent else fit.noise_sd()
    name = "sd" if latent else "noise scale" if "heavy" in fit.noise else "noise sd"
    for sign, label in ((1, f"±2 {name}"), (-1, None)):
        ax.plot(time, 2 * sign * sd, color=style.COLOURS[1], ls="--", lw=1, label=label)
    if latent:
        weights = row_weights(own)
        style.averages(ax, own, times, weights * left, weights)
    ax.set_ylabel("Quantile residual" if latent else f"Residual of {style.latent_name(fit)}")
    ax.legend()
    return ax


def selection(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """How far each size of model falls behind the chosen one, at its best penalty.

    Shrunk models have columns of their own, to the right of the reduced ranks.
    """
    tried = fit.selection.reset_index("candidate").to_dataframe()
    tried = tried.assign(behind=tried.cv_score - fit.cv_score, shrunk=tried.get("shrinkage", 0) > 0)
    cells = ["n_components", "shrunk", "n_basis"]
    table = tried.groupby(cells).behind.min().unstack(cells[1:]).sort_index(axis=1)
    ax, best = style.axes(ax), next(tried[tried.selected][cells].itertuples(index=False))
    shade = np.log10(1 + table.clip(0, 999).to_numpy())
    ax.imshow(shade, cmap="Blues_r", vmin=-0.8, vmax=3.4, origin="lower", aspect="auto")
    for (i, j), gap in np.ndenumerate(table.to_numpy()):
        if np.isfinite(gap):
            chosen = (table.index[i], *table.columns[j]) == best
            text = (
                "★"
                if chosen
                else f"{gap / 1000:.0f}k"
                if gap >= 999.5
                else f"{round(gap)}".replace("-", "−")
            )
            colour = "white" if shade[i, j] < 0.8 else "black"
            ax.text(j, i, text, ha="center", va="center", color=colour, fontsize="small")
    sizes = [str(size) + "\nshrunk" * bool(shrunk) for shrunk, size in table.columns]
    ax.set_xticks(range(table.shape[1]), sizes)
    ax.set_yticks(range(table.shape[0]), table.index)
    ax.set(
        xlabel="Basis functions" + " of the largest outcome" * len(fit.outcomes[1:2]),
        ylabel="Components",
    )
    ax.set_title("CV score above the chosen model's (★)", loc="right", fontsize="small")
    return ax


def convergence(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """At each step: the objective above its last value, and the gain that Newton still expects."""
    trace = fit.trace
    if not trace.sizes["iteration"]:
        raise DataError(f"method={fit.method!r} does not iterate, so there is nothing to draw.")
    ax = style.axes(ax)
    series = {
        "Objective above the last": trace.objective - trace.objective[-1],
        "Expected gain": trace.decrement / 2,
    }
    for index, (label, values) in enumerate(series.items()):
        ax.plot(
            trace.iteration,
            values.clip(1e-12),
            marker="o",
            markersize=3,
            label=label,
            **style.line(index),
        )
    style.whole_ticks(ax)
    prior = ", with the prior" * bool(Inside(fit).model.prior)
    ax.set(xlabel="Step", ylabel="−2 log-likelihood" + prior, yscale="log")
    # Powers of ten would load the typesetter of formulas, which takes longer than the plot.
    ax.yaxis.set_major_formatter("{x:.0e}")
    ax.legend()
    return ax
