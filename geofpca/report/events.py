"""What the report says of the event: how its hazard follows the curves, and each one's risk."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from geofpca import Fit, plot
from geofpca.errors import DataError, DataWarning
from geofpca.internal import Inside, Outlook, events_of, some_subjects
from geofpca.plot.style import thinned
from geofpca.plot.times import Clock

from . import words
from .figures import Picture, drawn
from .tables import Table

# So many subjects show the accuracy well enough.
_MOST_SUBJECTS = 5000


def _ranged(row: Any, name: str = "") -> str:
    ends = [name, f"{name}_lower", f"{name}_upper"] if name else ["estimate", "lower", "upper"]
    return "{} (95% interval {} to {})".format(*words.numbers(*row[ends]))


def _ratios(fit: Fit) -> list[tuple[Any, str, pd.Series]]:
    """The cause, what is compared, and the ratio. A ratio near 1 is for a larger, round step."""
    model, table, found = Inside(fit).model, fit.hazard_ratios().to_dataframe().reset_index(), []
    scaling, each = model.scaling, dict(zip(fit.outcomes, Inside(fit).each, strict=True))
    numbers = {own.name: own.spread for own in scaling.encoding.covariates if not own.levels}
    numbers |= {name: Inside(own).model.own.spread for name, own in each.items()}
    levels = {
        term: f"{own.name} = {level}, against {own.levels[0]}"
        for own in scaling.encoding.covariates
        for term, level in zip(own.terms, own.levels[1:], strict=False)
    }
    for k, row in table.iterrows():
        term = table.term[k]
        step = 1 if term in levels else 10.0 ** np.floor(np.log10(3 * numbers[term]))
        scale = Inside(each[term]).scale_name if term in each else ""
        what = levels.get(term) or f"{term} higher by {step:g}"
        if scale == "log":
            what, step = f"twice the {term}", np.log(2)
        elif scale:
            what += f" on the {scale} scale"
        cause = table.cause[k] if "cause" in table else None
        found.append((cause, what, row[["estimate", "lower", "upper"]].astype(float) ** step))
    return found


def finding(fit: Fit) -> str:
    if not Inside(fit).has_event:
        return ""
    events, found = events_of(Inside(fit).model, ""), []
    for label, count in zip(events.causes, events.counts, strict=True):
        own = [(what, row) for cause, what, row in _ratios(fit) if cause in (None, label)]
        name = f" {Inside(fit).source.reading['event']} = {label}" * bool(events.causes[1:])
        ratios = [f"by {_ranged(row)} with {what}" for what, row in own[: len(fit.outcomes)]]
        found.append(
            f"Of the subjects, {count:,} had the event{name}. At any time, its hazard is "
            f"multiplied {words.joined(ratios)}{', all else being equal' * bool(own[1:])}."
        )
    return " ".join(found)


def _usual(fit: Fit) -> tuple[Any, Any]:
    """Round times, between which about the middle half of the events come."""
    domain = (model := Inside(fit).model).scaling.domain
    _, end, cause = events_of(model, "").ends(fit.data, domain)
    first, last = domain.start + domain.length * np.quantile(end[cause > 0], [0.25, 0.75])
    step = 10 ** np.floor(np.log10((last - first) / 2 or domain.length / 10))
    start = np.clip(np.floor(first / step) * step, domain.start, domain.end - step)
    length = min(max(np.round((last - start) / step), 1) * step, domain.end - start)
    return domain.axis.decode(np.array([start])), [length]


def _accuracy(fit: Fit, data: Any, landmarks: Any, horizons: Any) -> Table:
    # The table itself says where a score is not defined.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        found = fit.risk_accuracy(data, landmark=landmarks, horizon=horizons).to_dataframe()
    rows = []
    for _, row in found.reset_index().iterrows():
        start = Inside(fit).axis.encode(row["landmark"])[0]
        scores = {
            title: "Too few outcomes are known" if np.isnan(row[name]) else _ranged(row, name)
            for title, name in (("Brier score", "brier"), ("AUC", "auc"))
        }
        rows.append(
            {"Risk": Clock(fit).span(start, start + row["horizon"])}
            | ({"Cause": words.entry(row["cause"])} if "cause" in row else {})
            | {name: text.replace("95% interval ", "") for name, text in scores.items()}
        )
    caption = (
        "How well the visits until then foretold the event, with 95% intervals. A Brier score of 0 "
        "and an AUC of 1 are perfect. These are optimistic, since the model was fitted to the same "
        "subjects."
    )
    return Table(rows, caption + f" They are of {data.n_subjects:,}." * (data is not fit.data))


def _outlook(fit: Fit, landmarks: Any, horizons: Any) -> list[Table | Picture]:
    data = some_subjects(fit.data, thinned(fit.data.n_subjects, _MOST_SUBJECTS))
    one = {"landmark": landmarks[0], "horizon": horizons[0]}
    (own,) = Outlook.of(Inside(fit).model, **one).followed(data)
    order = own.places[np.argsort(own.risks[:, 0].sum(1))]
    caption = (
        "A subject at {} risk: the visits until the dotted line and the curve in grey, and the "
        "outlook from then on in colour, with 95% bands."
    )
    return [
        drawn(
            plot.calibration, fit, "Risks hold where the dots follow the line.", data=data, **one
        ),
        *(
            drawn(plot.risk, fit, caption.format(name), subject=data.subjects[order[k]], **one)
            for name, k in (("low", len(order) // 10), ("high", len(order) * 9 // 10))
        ),
        _accuracy(fit, data, landmarks, horizons),
    ]


def section(fit: Fit, outlook: tuple[Any, Any] | None) -> list[str | Table | Picture]:
    if not Inside(fit).has_event:
        return []
    rows = [
        ({} if cause is None else {"Cause": cause}) | {"With": what, "Hazard ratio": _ranged(row)}
        for cause, what, row in _ratios(fit)
    ]
    caption = "Each holds the others equal. An outcome counts by its true value at the time."
    found: list[str | Table | Picture] = [
        Table(rows, caption),
        drawn(plot.survival, fit, "The fitted curve should stay within the observed one's band."),
    ]
    try:
        return [*found, *_outlook(fit, *(outlook or _usual(fit)))]
    except DataError as error:
        return [*found, f"No risks are shown. {error} Give another --landmark and --horizon."]
