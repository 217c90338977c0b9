"""What the labels of a file's codes say: categories, visits and missing entries."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from geofpca.data.tables.codes import is_no_answer
from geofpca.data.tables.columns import caseless
from geofpca.data.tables.doubts import Doubt, report
from geofpca.data.tables.roles import written
from geofpca.data.tables.visit_names import timed
from geofpca.errors import listed, option

from .cells import to_text
from .header import Request

Labels = dict[Any, str]


def _likely_gaps(column: pd.Series, labels: Labels) -> Labels:
    """The labels that seem to stand for a missing entry."""
    if column.dtype.kind not in "iuf":
        return {}
    plain = column[~column.isin(list(labels))].dropna()

    def is_apart(code: float) -> bool:
        # The ends of a scale are often labelled too, but they adjoin its other values.
        reach = max(1.0, (plain.max() - plain.min()) / 2)
        far = not plain.min() - reach <= code <= plain.max() + reach
        return code < -1 < 0 <= plain.min() or (plain.nunique() > 4 and far)

    return {
        float(code): labels[code]
        for code in set(column.dropna()) & set(labels)
        if is_no_answer(labels[code]) or is_apart(code)
    }


def _as_categories(column: pd.Series, labels: Labels, request: Request) -> pd.Series:
    """In the order of the codes. One that has no label is named by its number."""
    declared = {to_text(code) for code in listed(request.missing)}
    codes = [code for code in sorted(column.dropna().unique()) if to_text(code) not in declared]
    names = {code: labels.get(code, to_text(code)) for code in codes}
    return column.map(names).astype(pd.CategoricalDtype(list(dict.fromkeys(names.values()))))


def _is_categorical(column: pd.Series, labels: Labels) -> bool:
    """Whether the labels name the groups, and not just a few special values of a number."""
    distinct = set(column.dropna())
    named = [c for c in distinct & set(labels) if not is_no_answer(labels[c])]
    return distinct <= set(labels) or (bool(named) and len(distinct) <= max(4, 2 * len(named)))


def _visits(column: pd.Series, labels: Labels, request: Request) -> pd.Series:
    """Times whose codes may only number the visits that their labels name."""
    if request.time_labels is not None:
        return column.astype(object).map(lambda code: labels.get(code, code))
    misnumbered = [c for c, text in labels.items() if (parts := timed(text)) and parts[0] != c]
    if (marked := column.isin(misnumbered)).any():
        code = column[marked].iloc[0]
        text = (
            f"The times are the codes in {column.name!r}, which differ from their labels in "
            f"{{rows}}: {code:g} is {labels[code]!r}. To go by the labels, give time_labels, such "
            f"as {option('time_labels', {'Baseline': 0})}."
        )
        report([Doubt.at(column, marked, text)])
    return column


def _labelled(column: pd.Series, labels: Labels, role: str, request: Request) -> pd.Series:
    declared = {caseless(to_text(code)) for code in listed(request.missing)}
    column = column.mask(column.isin([c for c, t in labels.items() if caseless(t) in declared]))
    if role == request.time:
        return _visits(column, labels, request)
    if role in request.values and request.words(role) & {*map(caseless, labels.values())}:
        return _as_categories(column, labels, request).astype(object)
    if role in request.categorical or (
        role in request.covariates and _is_categorical(column, labels)
    ):
        return _as_categories(column, labels, request)
    return column


def apply(table: pd.DataFrame, labels: Mapping[str, Labels], request: Request) -> pd.DataFrame:
    """Use each column's labels. The table's attributes pass on the rest."""
    gaps: dict[str, Labels] = {}
    scales: dict[str, Labels] = {}
    aliases = {}
    for j, role in request.roles(list(table.columns)).items():
        name = table.columns[j]
        if (own := labels.get(name)) and table[name].dtype.kind not in "mM":
            table[name] = _labelled(table[name], own, role, request)
            gaps[role] = gaps.get(role, {}) | _likely_gaps(table[name], own)
            scales[role] = scales.get(role, {}) | own
            # A condition may name the code or its label.
            texts = {written(code): text for code, text in own.items()}
            aliases[role] = texts | {text: code for code, text in texts.items()}
    table.attrs = {"likely_gaps": gaps, "value_labels": scales, "aliases": aliases}
    return table
