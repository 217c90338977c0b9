"""The codes for how follow-up ended: which of them mean censored, and which are causes."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from geofpca.data.source import Source
from geofpca.errors import DataError, DataWarning, listed, listing, option, quoted, warn

from .codes import Missing, is_no_answer
from .columns import as_labels, caseless, to_number
from .roles import written

# A column with more codes than this holds something else, such as the times.
_MOST_CODES = 30
# Causes are numbered from 1, and codes for an unknown one start about here.
_LARGEST_CODE = 76

_CENSORED = re.compile(
    r"0|false|no?|none|cens|(right.)?censor(ed|ing)?|alive|living|survived|no.?event|event.?free"
)
_EVENT = re.compile(r"true|t|y|yes|event|dead|death|died|deceased")
# One study counts these as censored, and another studies them as its event.
_EITHER = re.compile(
    r"censor|alive|lost|ltfu|withdr|drop.*out|discontinu|moved|emigrat|complet|ongoing|end.of"
    r"|free|^(no|not|non)\b"
)
# In a column of such a name, as in CDISC's CNSR, yes or 1 means censored.
_REVERSED = re.compile(
    r"^(cnsr|(is.?)?cens(or(ed|ing)?)?)$"
    r"|(?<![a-z])(is|still)?(alive|living|surviv(ed|or|es|ing)|no.?event|[a-z]*free)(?![a-z])"
)
_NO = re.compile(r"0|f|false|no?")
# Words for one and the same ending. The first say only that it happened.
_SYNONYMS = re.compile(r"1|t|true|y|yes|event"), re.compile(r"dead|death|died|deceased|expired")


def _code(entry: Any) -> Any:
    """The same, whether it came from a file's text or from a table of any type."""
    if (text := written(entry)) in ("True", "False"):
        return text == "True"
    if not np.isfinite(number := to_number(text)):
        return text
    return int(number) if number.is_integer() else number


def _key(code: Any) -> str:
    return caseless(str(int(code) if isinstance(code, bool) else code))


def check_no_event(given: Any) -> list[str]:
    """As a list of text."""
    codes = listed(given)
    if given is not None and (not codes or isinstance(given, Mapping) or pd.isna(codes).any()):
        raise DataError(f"no_event must be a code or a list of codes, not {quoted(given)}.")
    return [*map(written, codes)]


def as_codes(column: pd.Series, missing: Missing, no_event: Sequence[str]) -> pd.Series:
    """As categories. A 0 that stands for a missing value still means censored here."""
    places, entries = as_labels(column)
    kept = {"0", *(_key(_code(own)) for own in no_event)}
    codes = [_code(entry) for entry in entries]
    codes = [None if missing.holds(c) and _key(c) not in kept else c for c in codes]
    merged, found = pd.factorize(np.array([*codes, None], object))
    kinds = pd.Categorical.from_codes(merged[places], pd.Index(found, object))
    return pd.Series(kinds, column.index, name=column.name)


def _censored(
    codes: list[Any], name: str, no_event: Sequence[str], labels: Mapping[Any, str]
) -> list[Any]:
    """Those of the codes that mean censored. `labels` are a file's, for its numbers."""
    worded = any(_CENSORED.fullmatch(caseless(text)) for text in labels.values())
    words = {c: caseless(str(labels.get(c, c) if worded else c)) for c in codes}
    false = {*words.values()} == {"f", "t"}
    usual = [c for c in codes if _CENSORED.fullmatch(words[c]) or (false and words[c] == "f")]
    holds = f"The event {name!r} holds {listing(codes)}"
    if no_event:
        keys = {_key(_code(own)) for own in no_event}
        found = [c for c in codes if keys & {_key(c), _key(labels.get(c, c))}]
        if not found and (usual or keys != {"0"}):
            case = "If that is wrong" if usual else "If every subject did have an event"
            warn(
                f"{holds}, but not {listing(no_event)} of no_event, so nobody is censored. {case}, "
                f"give {option('no_event', usual or 0)}.",
                DataWarning,
            )
        elif (left := [c for c in usual if c not in found]) and len(codes) > len(found) + 1:
            warn(
                f"{holds}, and {listing(left)} was taken as a cause, since no_event does not list "
                f"it. If it means censored, give {option('no_event', [*left, *found])}.",
                DataWarning,
            )
        return found
    if not usual:
        advice = f"If every subject had an event, give {option('no_event', 0)}."
        if [*words.values()] == ["1"]:
            warn(
                f"{holds} alone, which was taken as an event. If it means censored, as it may in "
                f"R, give {option('no_event', 1)}. {advice}",
                DataWarning,
            )
        elif not all(map(_EVENT.fullmatch, words.values())):
            naming = (
                f"If 1 is censored and 2 the event, as in R, give {option('no_event', 1)}."
                if codes == [1, 2]
                else f"Name it with {option('no_event', 'CODE')}."
            )
            raise DataError(f"{holds}, and it is not clear which means censored. {naming} {advice}")
        return []
    causes = [c for c in codes if c not in usual]
    if unclear := [c for c in causes if _EITHER.search(words[c]) or is_no_answer(words[c])]:
        raise DataError(
            f"{holds}, and {listing(unclear)} may mean censored or be a cause. List all that mean "
            f"censored: {option('no_event', usual + unclear)}, or {option('no_event', usual)}."
        )
    if odd := [c for c in causes if isinstance(c, int) and not 0 <= c <= _LARGEST_CODE]:
        warn(
            f"{holds}, and {listing(odd)} was taken as a cause. If it means censored, give "
            f"{option('no_event', usual + odd)}, and if it is a cause {option('no_event', usual)}.",
            DataWarning,
        )
    elif causes and _NO.fullmatch(words[usual[0]]) and _REVERSED.search(caseless(name)):
        warn(
            f"{holds}, and {quoted(usual[0])} was taken as censored, though its name suggests the "
            f"reverse. Give {option('no_event', causes)} to reverse it, or "
            f"{option('no_event', usual)} if it is right.",
            DataWarning,
        )
    return usual


def _alike(one: Any, other: Any) -> bool:
    """Whether two codes may be spellings of one cause."""
    words = [re.sub(r"[\W_]", "", _key(code)) or _key(code) for code in (one, other)]
    if all(isinstance(code, int) for code in (one, other)):
        return False
    bare, death = ([bool(kind.fullmatch(word)) for word in words] for kind in _SYNONYMS)
    return words[0] == words[1] or all(map(max, bare, death))


def settled(source: Source, ignore_case: bool | None, labels: Mapping[Any, str]) -> Source:
    """From one that lists every code as a cause, since no partition can judge by its own."""
    name, no_event = source.detail_column("event"), source.reading.get("no_event", ())
    codes = sorted(source.causes, key=lambda code: (isinstance(code, str), code))
    if ignore_case:
        codes = [code for code in codes if _spelling(code, codes) == code]
    if len(codes) > _MOST_CODES or any(isinstance(code, float) for code in codes):
        raise DataError(
            f"The event {name!r} holds {listing(codes, 5)}, which are not a few whole numbers or "
            "labels. Check that it is the column that says how follow-up ended, and not when."
        )
    censored = _censored(codes, name, no_event, labels)
    causes = tuple(code for code in codes if code not in censored)
    if pair := next((pair for pair in combinations(causes, 2) if _alike(*pair)), None):
        warn(
            f"The event {name!r} holds {quoted(pair[0])} and {quoted(pair[1])}, which were taken "
            "as two competing causes. If they mean the same, write them alike.",
            DataWarning,
        )
    # Even if nobody is censored yet, `between` needs a code for it.
    spare = {bool: False, str: "censored"}.get(type(codes[0]), 0)
    spare = _code(no_event[0]) if no_event else spare
    return replace(source, causes=causes, censored_as=tuple(censored or [spare]))


def _spelling(code: Any, codes: Iterable[Any]) -> Any:
    return next(own for own in codes if _key(own) == _key(code))


def recoded(events: Any, old: Source, new: Source) -> dict[str, Any]:
    """The traits under a settled source. Several codes for censored are told apart by a second."""
    known = [*new.censored_as, *new.causes]
    own = [known.index(c if c in known else _spelling(c, known)) for c in old.causes]
    places, count = np.array(own, float)[events.astype(int) - 1], len(new.censored_as)
    reasons = {"censored_as": np.where(places < count, places, 0)} if count > 1 else {}
    return {"event": np.maximum(places - count + 1, 0), **reasons}


def decoded(traits: Mapping[str, Any], source: Source) -> Any:
    """Each subject's code, as the user wrote it."""
    codes = pd.Series([*source.censored_as, *source.causes], dtype=object).infer_objects()
    events, count = traits["event"], len(source.censored_as)
    places = np.where(events > 0, events + count - 1, traits.get("censored_as", 0))
    return codes.to_numpy()[places.astype(int)]
