"""Where the rows came from."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from geofpca.errors import counted

from .details import DETAILS, keywords

# A rating's values with their labels, from the lowest grade to the highest.
Scale = tuple[tuple[float, Any], ...]


@dataclass(frozen=True)
class Source:
    """What the data and a fit of them remember of the user's table."""

    subject: str = "subject"
    time: str = "time"
    value: str = "value"
    # Keywords of `read` that a further file of the same study cannot show about itself.
    reading: Mapping[str, Any] = field(default_factory=dict)
    # The number of rows that were "incomplete", "copied" or "out-of-range".
    left_out: Mapping[str, int] = field(default_factory=dict)
    # For each outcome that came as labels, those that stand for 0, 1 and so on.
    levels: Mapping[str, Any] = field(default_factory=dict)
    # For each outcome whose grades were declared, whether it came as labels or as numbers.
    scales: Mapping[str, Scale] = field(default_factory=dict)
    # The user's code for each cause of an event. The data hold them as 1, 2 and so on.
    causes: tuple[Any, ...] = ()
    # The user's codes for censored, all held as 0. There is at least one if the data have events.
    censored_as: tuple[Any, ...] = ()

    @property
    def subject_columns(self) -> list[str]:
        return list(self.reading.get("subject", [self.subject]))

    @property
    def outcome_column(self) -> str:
        return self.reading.get("outcome", "outcome")

    @property
    def sole_outcome(self) -> str:
        """Its name as the dictionaries here have it, which an outcome column may have given."""
        by_outcome = self.levels, self.scales, *(self.reading.get(role) for role in DETAILS)
        keys = (key for own in by_outcome if isinstance(own, Mapping) for key in own)
        return str(next(keys, self.value))

    def detail_column(self, role: str) -> str:
        return name if isinstance(name := self.reading.get(role), str) else role

    def gives(self, held: str, outcome: str) -> bool:
        """Whether a keyword gave this detail for that outcome."""
        given = (self.reading[role] for role in keywords(held) if role in self.reading)
        return any(not isinstance(own, Mapping) or outcome in map(str, own) for own in given)

    def grade_names(self, outcome: str) -> dict[float, Any]:
        """The label of each of the outcome's values, in their order, if it has labels."""
        return dict(self.scales.get(outcome) or enumerate(self.levels.get(outcome, ())))

    def grade_labels(self, outcome: str) -> tuple[str, ...]:
        """Its labels, unless they are two that came without `grades` and so pass for 0 and 1."""
        labels, given = tuple(self.levels.get(outcome, ())), self.reading.get("grades")
        asked = outcome in given if isinstance(given, Mapping) else bool(given)
        return labels if asked or labels[2:] else ()

    def written(self, held: str) -> tuple[str, int]:
        """The column's name and sign for a detail: the user's, unless two keywords gave it."""
        roles = [role for role in keywords(held) if role in self.reading]
        if len(roles) != 1:
            return held, 1
        return self.detail_column(roles[0]), DETAILS[roles[0]].sign

    @property
    def n_dropped(self) -> int:
        return sum(self.left_out.values())

    @property
    def losses(self) -> str:
        """The rows left out, in words."""
        counts = [counted(count, f"{kind} row") for kind, count in self.left_out.items()]
        return f"{' and '.join(counts)} left out" if counts else ""

    def losing(self, losses: Iterable[Mapping[str, int]]) -> "Source":
        return replace(self, left_out=dict(sum(map(Counter, losses), Counter(self.left_out))))


class Described:
    """The names and counts that both containers offer."""

    _source: Source
    _outcomes: tuple[str, ...]

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of what was measured."""
        return self._outcomes or (self.value_name,)

    @property
    def _measured(self) -> str:
        return ", ".join(self.outcomes) if len(self.outcomes) > 1 else self.value_name

    @property
    def subject_name(self) -> str:
        return self._source.subject

    @property
    def time_name(self) -> str:
        return self._source.time

    @property
    def value_name(self) -> str:
        return self._source.value

    @property
    def n_dropped(self) -> int:
        return self._source.n_dropped
