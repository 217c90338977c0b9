"""What the report says is what the fit found."""

import html
import re

import helpers
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import geofpca
from geofpca import LongitudinalData
from geofpca.plot.times import Clock
from geofpca.report import words
from geofpca.report.course import Course
from geofpca.report.page import page

pytestmark = [
    pytest.mark.usefixtures("undrawn"),
    pytest.mark.filterwarnings("ignore::geofpca.FitWarning"),
]
FRAME = helpers.table(n=50)
DAYS = pd.to_timedelta(700 * FRAME.time, "D")


def fitted(frame, reading=(), **options):
    data = LongitudinalData.from_frame(frame, **dict(reading))
    return geofpca.fit(data, **{"n_basis": 4, "n_components": 2} | options)


def text(fit, between=None):
    """The page's words before the folded part, with bars between a table's cells."""
    whole = page(fit, [], None, between=between)
    body = re.sub("</t[dh]>", "|", whole[whole.index("<body>") : whole.index("<details>")])
    return " ".join(html.unescape(re.sub("<.*?>", "", body)).split())


def said(pattern, text):
    """The numbers that stand for each # in the pattern."""
    found = re.search(re.escape(pattern).replace(r"\#", r"(−?[\d,]*\.?\d+)"), text)
    assert found, text
    return [float(own.replace("−", "-").replace(",", "")) for own in found.groups()]


def test_a_curve_that_only_falls_has_no_peak(cd4_fit):
    found, ends = text(cd4_fit), cd4_fit.mean().values[[0, -1]]
    opening = "over years The mean of cd4 falls from # at 0.1 years to # at 5.9 years."
    assert_allclose(said(opening, found), ends, atol=0.05)
    change = cd4_fit.mean_features().sel(feature="change")
    expected = -change.estimate, -change.upper, -change.lower
    assert_allclose(said("a fall of # (95% interval # to #)", found), expected, atol=0.05)
    assert "a peak of" not in found
    assert re.search(r"Highest value[^…]*… when \(years\)\|at the start\|at an end for", found)
    areas = cd4_fit.features().estimate.sel(feature="area")
    spread = said("(× years)|# (# to #)|# (# to #)", found)[3:]
    assert_allclose(spread, np.percentile(areas, [50, 10, 90]), atol=1.5)


def test_a_transform_is_undone_for_the_course_the_scores_and_the_arms():
    frame = FRAME.assign(y=np.exp(FRAME.value), arm=np.where(FRAME.subject % 2, "b", "a"))
    reading = {"value": "y", "covariates": ["arm"]}
    fit = fitted(frame, reading, transform="log", varying_effects="arm")
    found, times = text(fit, (0.1, 0.9)), np.linspace(0.1, 0.9, 801)
    a, b = (np.exp(fit.mean(times, covariates={"arm": own}).values) for own in "ab")
    course = "arm = a, the median of y rises from # at time 0.1 to a peak of # at time #, and then"
    assert_allclose(said(course, found), [a[0], a.max(), times[a.argmax()]], atol=0.01)
    assert_allclose(said("sway more, goes from # to", found), fit.population_mean([0.1]), rtol=0.01)
    arms = said("it is # with arm = b and # with arm = a, a difference of #", found)
    assert_allclose(arms, [b.mean(), a.mean(), b.mean() - a.mean()], atol=0.015)
    step = norm.ppf(0.9) * fit.eigenvalues.values[0] ** 0.5 * fit.eigenfunctions([0.1]).values[0]
    scores = said("of y throughout. At time 0.1 a high score gives # and a low one #;", found)
    assert_allclose(scores, a[0] * np.exp([step[0], -step[0]]), rtol=0.02)
    assert "(on the log scale)" in found


def test_a_thin_tail_is_left_out_unless_it_is_asked_for():
    frame = helpers.table(n=80, visits=(4, 7)).query("time < 0.6 or subject < 4")
    fit = fitted(frame)
    assert 0.55 < Course.of(fit).end <= 0.6
    assert said("Few subjects were measured after time #, so", text(fit))[0] <= 0.6
    assert "as far out as the window from time 0.2 to 0.8" in text(fit, (0.2, 0.8))
    assert "Few subjects" not in text(fit, (0.2, 0.5))


@pytest.mark.parametrize(
    ("column", "times", "reading", "at", "per"),
    [
        ("day", 10 * FRAME.time, {}, "at day 1", "per day"),
        ("Years", 10 * FRAME.time, {}, "at 1 year", "per year"),
        ("t", 10 * FRAME.time, {}, "at t = 1", "per unit of t"),
        ("t", 10 * FRAME.time, {"time_unit": "h"}, "at 1 h", "per h"),
        ("age", 10 * FRAME.time, {}, "at age 1", "per unit of age"),
        ("age", 10 * FRAME.time, {"since_first_visit": True}, "at time 1", "per unit of time"),
        ("gap", DAYS, {"time_unit": "weeks"}, "at 1 week", "per week"),
        ("day", pd.Timestamp(0) + DAYS, {}, "on 2 Jan 1970", "per day"),
        ("when", pd.Timestamp(0) + DAYS / 300, {}, "on 2 Jan 1970, 00:00", "per day"),
    ],
)
def test_times_read_well(column, times, reading, at, per):
    clock = Clock(fitted(FRAME.assign(**{column: times}), {"time": column, **reading}, n_basis=2))
    assert (clock.at(1.0), clock.per) == (at, per)


@pytest.mark.parametrize(
    ("kind", "phrase"),
    [
        ("binary", "For a typical subject, the probability of value"),
        ("poisson", "higher rates of value"),
        ("rated", "the expected grade of value"),
    ],
)
def test_each_family_has_its_own_nouns(kind, phrase):
    frame, reading, family = helpers.of_family(kind, n=40)
    fit = fitted(frame, reading, n_basis=3, n_components=1, **family)
    found = text(fit, (0.1, 0.9))
    assert phrase in found
    assert_allclose(said("from # at time 0.1", found), fit.mean([0.1], response=True), atol=0.01)


@pytest.mark.parametrize(
    ("options", "phrase", "absent"),
    [
        ({"noise_variance": 500}, "No differences between the subjects' curves", "high score"),
        ({"mean": 2}, "The mean of value is 2.00 throughout.", "(95% interval"),
        ({"method": "local_linear"}, "to a peak of", "(95% interval"),
        ({"transform": -1}, "no finite average", "average over all"),
    ],
)
def test_it_claims_nothing_that_the_fit_lacks(options, phrase, absent):
    found = text(fitted(FRAME.assign(value=FRAME.value + 6), **options))
    assert phrase in found
    assert absent not in found
    assert not re.search(r"\bnan\b|\binf\b", found)


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ((36.29, 4.04), "36.3 4.0"),
        ((1013.21, 1013.87), "1,013.2 1,013.9"),
        ((134.2, 0.742), "134 0.74"),
        ((-0.0001, -2.341, 0.82), "0.00 −2.34 0.82"),
        ((1.234e-9, 0.0), "1.23e−09 0.00e+00"),
    ],
)
def test_numbers_have_the_digits_that_matter(values, shown):
    assert words.numbers(*values) == shown.split()
