"""What else a row may say of its value, by the keyword that names its column."""

from typing import NamedTuple


class Detail(NamedTuple):
    held: str  # the name that the data and a saved fit hold it under
    usual: float  # for a row that says nothing
    families: tuple[str, ...]  # those that use it
    sign: int = 1  # from the user's column to what is held, and back


DETAILS = {
    "censored": Detail("censored", 0.0, ("gaussian",)),
    "below": Detail("censored", 0.0, ("gaussian",), -1),
    "trials": Detail("trials", 1.0, ("binomial",)),
    "exposure": Detail("exposure", 1.0, ("poisson", "negative_binomial")),
}


def keywords(held: str) -> list[str]:
    """The ways to give what is held under this name."""
    return [role for role, detail in DETAILS.items() if detail.held == held]
