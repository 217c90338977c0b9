"""The roles that a column may have, beside subject, time, value and covariate."""

from typing import Literal, NamedTuple


class Detail(NamedTuple):
    """What else a row says of its value. Each outcome may have its own column for it."""

    held: str  # the name that the data and a saved fit hold it under
    usual: float  # for a row that says nothing
    families: tuple[str, ...]  # those that use it
    sign: int = 1  # from the user's column to what is held, and back


class Role(NamedTuple):
    help: str  # of its flag
    holds: Literal["numbers", "labels", "times"] = "numbers"
    each: str = ""  # if a subject has one entry, what messages call that
    detail: Detail | None = None


# By keyword.
ROLES = {
    "origin": Role("count time from this column, such as the date of birth", "times", "origin"),
    "outcome": Role("the column that says which outcome each row is of", "labels"),
    "weights": Role("one sampling weight for each subject", each="weight"),
    "event": Role("how follow-up ended: 0 if censored, or else the cause", "labels", "event"),
    "event_time": Role("when follow-up ended, written as the times are", "times", "event time"),
    "entry": Role("when follow-up began, if some subjects came late", "times", "entry time"),
    "censored": Role(
        "read values such as <50, or a column of -1 (below), 0 (exact) and 1 (above)",
        detail=Detail("censored", 0.0, ("gaussian",)),
    ),
    "below": Role(
        "a column of 1 (below), 0 (exact) and -1 (above), as in NONMEM",
        detail=Detail("censored", 0.0, ("gaussian",), -1),
    ),
    "trials": Role(
        "the number of trials, if the values are successes",
        detail=Detail("trials", 1.0, ("binomial", "beta_binomial")),
    ),
    "exposure": Role(
        "the time or size over which each count was made",
        detail=Detail("exposure", 1.0, ("poisson", "negative_binomial")),
    ),
}
DETAILS = {name: role.detail for name, role in ROLES.items() if role.detail}
# What the data hold for each subject. An origin is used up in counting the times.
TRAITS = [name for name, role in ROLES.items() if role.each and name != "origin"]
FOLLOW_UP = "event", "event_time", "entry"
# A column's role, and the outcome that it is for if it is not for all.
Use = tuple[str, str | None]


def keywords(held: str) -> list[str]:
    """The ways to give what is held under this name."""
    return [role for role, detail in DETAILS.items() if detail.held == held]
