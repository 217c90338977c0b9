"""The joint model of visits and an event, against sums over a grid of scores."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import xarray as xr
from followed import SIZE, TIME, cohort, wrap
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

import geofpca
from geofpca import DataError, LongitudinalData
from geofpca.core.inference.survival import accuracy, kaplan_meier
from geofpca.core.likelihood.block import Block


@cache
def case(kind):
    frame = cohort(
        n=250 if kind == "both" else 150, causes=1 + (kind == "both"), late=kind == "both"
    )
    options = {"noise": "heavy"} if kind == "heavy" else {}
    data = wrap(frame, entry="entry" if kind == "both" else None)
    return frame, geofpca.fit(data, hazard_effects="z", hazard_knots=[1.5], **SIZE | options)


def on_a_grid(fit, own, weights=1):
    """The scores' log prior, the visits' log density, and the hazards (cause, scores, time)."""
    axis = np.linspace(-6, 6, 81)
    u = np.array([*product(axis, repeat=2)])
    prior = stats.norm.logpdf(u).sum(1) + 2 * np.log(axis[1] - axis[0])

    def curves(t):
        return fit.mean(t).values + u * fit.eigenvalues.values**0.5 @ fit.eigenfunctions(t).values

    sd = (fit.noise_variance / fit._model.t_scale / weights) ** 0.5
    visits = stats.norm.logpdf(own.value.values, curves(own.time.values), sd).sum(1)
    ratios = np.atleast_2d(np.log(fit.hazard_ratios().estimate))
    # The baseline is not public.
    model = fit._model
    steps = [model.noise.hazard.of(model.point.theta, k)[0][:2] for k in range(len(ratios))]
    centre = model.scaling.level(TIME[:1])

    def hazards(t):
        z = own.z.iloc[0] - fit.reference["z"]
        logs = [
            s[1 * (t > 1.5)] + a * (curves(t) - centre) + g * z
            for s, (a, g) in zip(steps, ratios, strict=True)
        ]
        return np.exp(logs) / 4

    return prior, visits, hazards


def accumulated(hazards, start, stop):
    cuts = np.union1d(np.linspace(start, stop, 60), np.clip(1.5, start, stop))
    return hazards((cuts[1:] + cuts[:-1]) / 2) * np.diff(cuts)


@pytest.mark.parametrize("kind", ["plain", "both"])
def test_the_likelihood_equals_a_sum_over_a_grid(kind):
    frame, fit = case(kind)
    for subject, own in [*frame.groupby("subject")][:6]:
        (prior, visits, hazards), (entry, end, cause) = (
            on_a_grid(fit, own),
            own[["entry", "end", "cause"]].iloc[0],
        )
        joint = prior + visits - accumulated(hazards, 0, end).sum((0, 2))
        joint += np.log(hazards(np.array([end]))[int(cause) - 1, :, 0]) if cause else 0
        lasted = logsumexp(prior - accumulated(hazards, 0, entry).sum((0, 2))) if entry else 0
        found = fit.log_density().sel(subject=subject)
        assert found == pytest.approx(logsumexp(joint) - lasted, abs=0.002)
    assert fit.log_density().sum() == pytest.approx(fit.log_likelihood)


def test_under_heavy_tails_the_hazard_is_that_of_a_grid():
    """For the weights that the visits have, which the tests of heavy tails check."""
    frame, fit = case("heavy")
    model = fit._model
    for _, own in [*frame[frame.cause > 0].sort_values("time").groupby("subject")][:6]:
        block = Block(model.design, model.scaling.visits(wrap(own, no_event=0)))
        weights = model.noise.likelihood(block, model.point).weights * model.point.noise
        (prior, visits, hazards), end = on_a_grid(fit, own, weights), own.end.iloc[0]
        chances = softmax(prior + visits - accumulated(hazards, 0, end).sum((0, 2)))
        struck, censored = (fit.log_density(wrap(own.assign(cause=k), no_event=0)) for k in (1, 0))
        expected = np.log(chances @ hazards(np.array([end]))[0, :, 0])
        assert struck - censored == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("kind", ["plain", "both"])
def test_risks_equal_a_sum_over_a_grid(kind):
    frame, fit = case(kind)
    found = fit.risk(landmark=[1.6, 2], horizon=[0.5, 2])
    for subject, own in [*frame.groupby("subject")][:4]:
        prior, visits, hazards = on_a_grid(fit, own[own.time <= 1.6])
        chances = softmax(prior + visits - accumulated(hazards, 0, 1.6).sum((0, 2)))
        each = accumulated(hazards, 1.6, 3.6)
        total = each.sum(0)
        risks = (each / total * -np.expm1(-total) * np.exp(total - total.cumsum(1))).sum(2)
        mine = found.sel(subject=subject, landmark=1.6, horizon=2)
        assert_allclose(mine.estimate, np.squeeze(risks @ chances), atol=0.002)
        held = (mine.lower.values.reshape(-1, 1) < risks) & (
            risks < mine.upper.values.reshape(-1, 1)
        )
        assert (held @ chances > 0.93).all()


def test_the_hazard_ratios_are_found_with_two_causes_and_late_entry():
    found = np.log(case("both")[1].hazard_ratios())
    assert found.term.values.tolist() == ["value", "z"]
    truth = [[1, 0.5], [-1, 0]]
    assert ((found.lower < truth) & (found.upper > truth)).all()
    assert (found.upper - found.lower).max() < 1.3


def test_linear_curves_of_bilirubin_are_those_of_rs_jm():
    frame = geofpca.datasets.table("pbcseq")
    frame = frame.assign(time=frame.day / 365.25, end=frame.futime / 365.25, dead=frame.status == 2)
    frame["log_bili"] = np.log(frame.bili)
    data = LongitudinalData.from_frame(
        frame, subject="id", value="log_bili", event="dead", event_time="end", covariates=["age"]
    )
    size = {"n_basis": 2, "n_components": 2, "mean_n_basis": 2}
    fit = geofpca.fit(data, hazard_effects="age", hazard_knots=[2, 4, 6, 8], **size)
    assert fit.log_likelihood == pytest.approx(-1889.93, abs=0.05)
    ratio = np.log(fit.hazard_ratios().sel(term="log_bili"))
    assert ratio.estimate == pytest.approx(1.347, abs=0.005)
    assert (ratio.upper - ratio.lower) / 2 / 1.96 == pytest.approx(0.101, abs=0.005)


def test_new_patients_need_no_event_and_later_visits_do_not_count(tmp_path):
    frame, fit = case("plain")
    fit.save(tmp_path / "fit.nc", include_data=False)
    early = LongitudinalData.from_frame(frame[frame.time <= 1], covariates=["z"])
    saved = geofpca.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(
        saved.risk(early, landmark=1, horizon=2), fit.risk(landmark=1, horizon=2)
    )
    assert repr(saved) == repr(fit)
    assert saved.risk(early, landmark=1, horizon=2).estimate.dims == ("subject",)


def test_scores_allow_for_who_left():
    frame, fit = case("plain")
    bare = LongitudinalData.from_frame(frame, covariates=["z"])
    shift = (fit.predict(time=1) - fit.predict(bare, time=1)).estimate.values[:, 0]
    died = frame.groupby("subject").cause.first() > 0
    assert shift[died].mean() > 0 > shift[~died].mean()


def test_accuracy_without_censoring_is_the_plain_one():
    rng = np.random.default_rng(0)
    risk, end, ones = rng.random(200).round(1), rng.random(200), np.ones(200)
    brier, auc = accuracy(risk, end, ones, 1, 0.4, ones)
    assert brier == pytest.approx(np.mean(((end <= 0.4) - risk) ** 2))
    pairs = stats.mannwhitneyu(risk[end <= 0.4], risk[end > 0.4]).statistic
    assert auc == pytest.approx(pairs / (end <= 0.4).sum() / (end > 0.4).sum())


def test_kaplan_meier_is_scipys():
    rng = np.random.default_rng(0)
    end, ended = rng.random(80).round(1), rng.random(80) < 0.6
    expected = stats.ecdf(stats.CensoredData.right_censored(end, ~ended)).sf.evaluate(TIME / 4)
    assert_allclose(kaplan_meier(end, ended, np.ones(80))(TIME / 4), expected)


def test_accuracy_on_the_fitted_subjects_is_called_optimistic():
    fit, other = case("plain")[1], cohort(1).eval("subject = subject + 1000")
    own, new = (fit.risk_accuracy(data, landmark=1, horizon=2) for data in (None, wrap(other)))
    assert (own.optimistic, new.optimistic) == (1, 0)
    assert 0.6 < new.auc_lower < new.auc < new.auc_upper
    assert new.brier_lower < new.brier < 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "serial"}, "noise='serial' cannot be used with an event"),
        ({"shrinkage": 10}, "shrinkage cannot be used with an event"),
        ({"mean": 0, "mean_n_basis": None}, "other than 'joint'"),
        ({"hazard_knots": [5]}, "inside the domain"),
        ({"hazard_knots": [1, 1.00001]}, "Nobody has the event from"),
    ],
)
def test_what_does_not_combine_is_named(options, message):
    with pytest.raises(DataError, match=message):
        geofpca.fit(wrap(cohort(n=40)), **SIZE | options)


def test_what_needs_an_event_says_so():
    data = LongitudinalData.from_frame(cohort(n=60), covariates=["z"])
    with pytest.raises(DataError, match="hazard_effects needs data"):
        geofpca.fit(data, hazard_effects="z", **SIZE)
    with pytest.raises(DataError, match="needs a fit of data that were built with event"):
        geofpca.fit(data, n_basis=2, n_components=1).risk(landmark=1, horizon=1)
    with pytest.raises(DataError, match="nobody was followed beyond 4"):
        case("plain")[1].risk(landmark=3, horizon=2)
