"""The plain form and the recheck beside the fit, and both forms in PyMC's and ArviZ's hands."""

import warnings
from dataclasses import replace
from functools import cache

import dense
import helpers
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.special import logsumexp

import geofpca
from geofpca import LongitudinalData
from geofpca.core.likelihood.gaussian import Likelihood

with warnings.catch_warnings(action="ignore"):
    bayes = pytest.importorskip("geofpca.bayes", exc_type=ImportError)
    import arviz as az
    import pymc as pm
    import pytensor
    from geofpca.bayes import compat
    from geofpca.bayes.fast import Marginal
    from geofpca.bayes.graph import build
    from geofpca.bayes.page import page
    from geofpca.bayes.prior import Coordinates
    from geofpca.bayes.recheck import _given_curve, _Visits, recheck
    from geofpca.bayes.rows import Rows
    from pymc.model.transform.conditioning import remove_value_transforms

pytestmark = pytest.mark.filterwarnings("ignore")

SIZE = {"n_basis": 3, "n_components": 2}
FAMILIES = "binary", "trials", "poisson", "dispersed", "censored", "rated", "reads"
EXACT = "effects", "doses", "noise", "outcomes"
DRAW = "chain", "draw"
# Each with values that it can take. Roots get zeros too.
TRANSFORMS = {
    "log": np.exp,
    "log1p": np.expm1,
    "logit": special.expit,
    "sqrt": lambda y: y.clip(0) ** 2,
    0.25: lambda y: y.clip(0) ** 4,
    -0.5: np.exp,
}


@cache
def transformed(name, noise="constant"):
    frame = helpers.table(n=30)
    data = LongitudinalData.from_frame(frame.assign(value=TRANSFORMS[name](frame.value)))
    return geofpca.fit(data, transform=name, noise=noise, **SIZE)


def assorted():
    """Ratings whose labels interleave, around logs with censoring, and shares."""
    kinds = {
        "pain": "rated",
        "titre": "censored",
        "gait": "rated",
        "reads": "reads",
        "ill": "binary",
    }
    frames = {name: helpers.of_family(kind, n=20)[0] for name, kind in kinds.items()}
    frames["titre"]["value"] = np.exp(frames["titre"].value)
    frames["gait"]["value"] = helpers.of_family("poisson", n=20)[0].value.clip(0, 2)
    table = pd.concat(f.assign(outcome=name, age=f.subject % 7) for name, f in frames.items())
    roles = {"trials": {"reads": "size"}, "censored": {"titre": "side"}, "covariates": ["age"]}
    data = LongitudinalData.from_frame(table, outcome="outcome", **roles)
    family = dict.fromkeys(["pain", "gait", "ill"], "ordinal") | {"reads": "beta_binomial"}
    options = {"transform": {"titre": "log"}, "noise": {"titre": "varying"}}
    return geofpca.fit(data, family=family, constant_effects="age", **options, **SIZE)


@cache
def fit_of(kind):
    if kind == "assorted":
        return assorted()
    if kind in FAMILIES:
        frame, reading, options = helpers.of_family(kind, n=40)
        return geofpca.fit(LongitudinalData.from_frame(frame, **reading), **SIZE, **options)
    if kind in ("outcomes", "mixed"):
        frame, options = helpers.two_outcomes(n=50), {"noise": {"a": "varying", "b": "serial"}}
        if kind == "mixed":
            frame["value"] = frame.value.where(frame.outcome == "a", 1.0 * (frame.value > 100))
            options = {"family": {"b": "binomial"}}
        data = LongitudinalData.from_frame(frame, outcome="outcome", covariates=["age"])
        return geofpca.fit(data, constant_effects="age", **SIZE, **options)
    if kind == "effects":
        return geofpca.fit(helpers.with_covariates(n=50), **SIZE, **helpers.EFFECTS)
    if kind == "doses":
        frame = helpers.with_doses(n=40)
        data = LongitudinalData.from_frame(frame, visit_covariates=["dose", "drug"])
        return geofpca.fit(data, constant_effects="dose", varying_effects="drug", **SIZE)
    if kind == "noise":
        # Rounded times give ties.
        frame = helpers.table(n=50).round({"time": 1})
        data = LongitudinalData.from_frame(frame, duplicates="keep")
        return geofpca.fit(data, knots="visits", noise=["varying", "serial"], **SIZE)
    noise = {"heavy": "heavy", "normal": "constant"}[kind]
    return geofpca.fit(helpers.sample(n=40, visits=(2, 4)), n_basis=2, n_components=1, noise=noise)


def at_mle(fit, model, outputs):
    """`outputs` as a function of the plain form's latent variables."""
    point = bayes.mle_point(fit)
    latent = [variable for variable in model.free_RVs if variable.name not in point]
    with compat.uncompiled():
        inputs = [*(model[name] for name in point), *latent]
        function = pytensor.function(inputs, outputs, on_unused_input="ignore")
    return lambda *values: function(*point.values(), *values)


@pytest.mark.parametrize("kind", EXACT)
def test_the_plain_form_has_the_fits_mean_and_covariance(kind):
    fit = fit_of(kind)
    model, data = bayes.model(fit, form="plain"), fit.data
    given = at_mle(fit, model, model["value"].owner.inputs[-2:])
    shapes = [
        (data.n_subjects, 2),
        *[len(model.coords.get("serial_visit", ()))] * ("serial_visit" in model.coords),
    ]
    zeros = [np.zeros(shape) for shape in shapes]
    # The values are linear in the latent variables, so one column for each gives their covariance.
    (mean, sd), columns = given(*zeros), []
    for latent in zeros:
        for index in np.ndindex(latent.shape):
            latent[index] = 1
            columns.append(given(*zeros)[0] - mean)
            latent[index] = 0
    covariance = np.transpose(columns) @ np.array(columns) + np.diag(sd**2)
    density = stats.multivariate_normal(mean, covariance).logpdf(data.values)
    assert density == pytest.approx(fit.log_likelihood, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*FAMILIES, "mixed", "assorted"])
def test_the_plain_form_integrates_to_the_fits_likelihood(kind):
    fit = fit_of(kind)
    model, owner = (
        bayes.model(fit),
        np.repeat(range(fit.data.n_subjects), np.diff(fit.data.offsets)),
    )
    bare = remove_value_transforms(model)
    with compat.uncompiled():
        given = bare.compile_logp(bare.observed_RVs, sum=False)
    rows = np.concatenate(
        [model.coords[model.named_vars_to_dims[v.name][0]] for v in bare.observed_RVs]
    )
    point, scores = bayes.mle_point(fit), fit.scores()
    sd = np.sqrt(fit.eigenvalues.values)
    axes = at_mle(fit, model, model["scores"])(np.eye(fit.data.n_subjects, 2))[:2] / sd
    # A grid around each subject's own scores.
    axis, terms = np.linspace(-6, 6, 25), []
    for node in np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2):
        z = (scores.estimate.values + scores.sd.values * node) / sd
        own = np.bincount(
            owner[rows], np.concatenate(given(point | {"standard_scores": z @ axes.T}))
        )
        terms.append(own + (stats.norm.logpdf(z) + np.log(0.5 * scores.sd.values / sd)).sum(1))
    assert_allclose(logsumexp(terms, axis=0), fit.log_density(), atol=0.005)


@pytest.mark.parametrize("kind", EXACT)
def test_the_fast_form_has_the_fits_likelihood(kind):
    fit = fit_of(kind)
    model = bayes.model(fit)
    outputs = [pm.logp(model["value"], fit.data.values + shift) for shift in (0, 1)]
    own, shifted, noise = at_mle(fit, model, [*outputs, model["noise_variance"]])()
    assert_allclose(own, fit.log_density(), atol=1e-6)
    assert_allclose(
        shifted, fit.log_density(replace(fit.data, values=fit.data.values + 1)), atol=1e-6
    )
    assert_allclose(noise, fit.noise_variance, rtol=1e-6)


@pytest.mark.parametrize("kind", [*EXACT, *FAMILIES, "mixed", "assorted"])
def test_the_recheck_finds_each_subjects_log_density(kind):
    fit = fit_of(kind)
    again = recheck(fit)
    assert_allclose(again.log_density, fit.log_density(), atol=1e-8 if kind in EXACT else 0.01)
    assert abs(again.log_density.sum() - fit.log_likelihood) < again.tolerance
    # It grows with the visits, of which the assorted outcomes have twice as many as any others.
    assert again.tolerance < (4 if kind == "assorted" else 2)


def test_the_plain_form_has_the_rechecks_density_at_each_visit():
    fit = fit_of("assorted")
    model, rows = bayes.model(fit), Rows.of(fit)
    logs = [pm.logp(own, model.rvs_to_values[own]) for own in model.observed_RVs]
    z = np.random.default_rng(0).normal(size=(20, 2))
    curve, *found = at_mle(fit, model, [model["curve"], *logs])(z)
    at = np.concatenate([model.coords[f"observation{own.name[5:]}"] for own in model.observed_RVs])
    given = _given_curve(rows, _Visits.of(fit, rows), at, curve[at, None])[:, 0]
    assert_allclose(np.concatenate(found), given + rows.jacobian(rows.value)[at], atol=1e-6)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_has_its_jacobian_and_its_way_back(name):
    fit = transformed(name)
    y, rows, own = fit.data.values, Rows.of(fit), fit._model.scaling.transform
    assert_allclose(recheck(fit).log_density, fit.log_density(), atol=1e-8)
    z = np.linspace(-8, 8, len(y))
    assert_allclose(rows.back(z), own.inverse(z), atol=1e-12)

    fast = bayes.model(fit)
    found = at_mle(fit, fast, pm.logp(fast["value"], y / 2))()
    assert_allclose(found, fit.log_density(replace(fit.data, values=y / 2)), atol=1e-6)


@pytest.mark.parametrize(("name", "noise"), [("sqrt", "constant"), (-0.5, "heavy")])
def test_the_plain_form_is_a_density_of_the_values_as_they_are(name, noise):
    fit = transformed(name, noise)
    y, model, own = fit.data.values, bayes.model(fit, form="plain"), fit._model.scaling.transform
    found = at_mle(fit, model, pm.logp(model["value"], y))(np.zeros((30, 2)))
    law = stats.t(4) if noise == "heavy" else stats.norm
    mean, sd = fit._model.mean_and_effects(fit.data.times)[0], np.sqrt(fit.noise_variance)
    assert_allclose(found, law.logpdf((own(y) - mean) / sd) - np.log(sd) + own.log_slope(y))


def test_thresholds_have_the_fits_labels_and_its_place_among_the_parameters():
    fit = fit_of("assorted")
    model = build(space := Coordinates.of(fit, None), None)
    names = "thresholds", "dispersion", "parameters"
    thresholds, dispersion, flat = at_mle(fit, model, [model[name] for name in names])()
    found = xr.DataArray(thresholds, [(d, [*model.coords[d]]) for d in ("outcome", "threshold")])
    xr.testing.assert_allclose(found.dropna("outcome", how="all"), fit.thresholds)
    assert_allclose(dispersion, fit.dispersion)
    assert_allclose(Marginal(space).log_density(flat), fit.log_density(), atol=1e-4)


def test_a_rating_is_drawn_in_its_own_grades_with_the_chances_of_its_density():
    frame = helpers.of_family("rated", n=40)[0]
    data = LongitudinalData.from_frame(frame.assign(value=frame.value**2 / 2))
    fit, grades = geofpca.fit(data, family="ordinal", **SIZE), [0.5, 2, 4.5, 8]
    model = pm.do(bayes.model(fit), bayes.mle_point(fit) | {"standard_scores": np.ones((40, 2))})
    with compat.uncompiled():
        drawn = pm.draw(model["value"], 100, random_seed=1)
        chances = [np.exp(pm.logp(model["value"], 0 * data.values + k).eval()) for k in grades]
    assert_allclose(np.sum(chances, 0), 1)
    assert_allclose([np.mean(drawn == k) for k in grades], np.mean(chances, 1), atol=0.012)


def test_the_recheck_integrates_heavy_tails():
    fit = fit_of("heavy")
    again, scale = recheck(fit), fit.noise_variance / fit._model.t_scale
    assert abs(again.log_density.sum() - fit.log_likelihood) < again.tolerance
    for found, (time, value) in zip(
        again.log_density[:8], helpers.by_subject(fit.data), strict=False
    ):
        parts = fit.covariance(time).values, scale, value - fit.mean(time).values
        assert found == pytest.approx(dense.heavy_log_density(*parts), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noise", "heavy", "mixed", "censored", "dispersed", "assorted"])
def test_the_plain_form_has_gradients_and_needs_no_core(kind, monkeypatch):
    fit = fit_of(kind)
    monkeypatch.setattr(Likelihood, "__init__", None)
    model = bayes.model(fit, form="plain")
    with compat.uncompiled():
        start = model.initial_point()
        assert np.isfinite(model.compile_dlogp()(start)).all()
        drawn = pm.draw(model.observed_RVs, random_seed=1)
    assert sum(map(len, drawn)) == fit.data.n_observations


@pytest.mark.slow
@pytest.mark.parametrize("form", ["fast", "plain"])
def test_pymcs_own_functions_take_either_form(form):
    fit = fit_of("normal")
    quiet = {"progressbar": False}
    with bayes.model(fit, form=form), compat.uncompiled():
        step = pm.NUTS(max_treedepth=4, early_max_treedepth=3)
        idata = pm.sample(60, tune=40, chains=2, cores=1, step=step, random_seed=1, **quiet)
        pm.compute_log_likelihood(idata, **quiet)
        predictive = pm.sample_posterior_predictive(idata, random_seed=1, **quiet)
    assert predictive.posterior_predictive["value"].dims == (*DRAW, "observation")
    units = fit.data.n_subjects if form == "fast" else fit.data.n_observations
    assert az.loo(idata, pointwise=True).pareto_k.size == units
    comparison = bayes.compare(fit, idata)
    assert comparison.verdict == "cannot tell"
    assert comparison.sizes["time"] == 101
    assert comparison.log_likelihood_rechecked == pytest.approx(fit.log_likelihood)


@pytest.fixture(scope="module")
def both():
    options = {"draws": 600, "tune": 400, "chains": 2, "random_seed": 1}
    options["include"] = "scores", "trajectories", "prior_predictive"
    return {
        form: bayes.sample(fit_of("normal"), form=form, **options) for form in ("fast", "plain")
    }


@pytest.mark.slow
def test_the_two_forms_give_one_posterior(both):
    fast, plain = (compat.group(idata, "posterior") for idata in both.values())
    assert dict(fast.sizes) == dict(plain.sizes)
    errors = [az.mcse(draws) for draws in (fast, plain)]
    for name in fast:
        gap = abs(fast[name].mean(DRAW) - plain[name].mean(DRAW))
        assert (gap < 4.5 * np.hypot(errors[0][name], errors[1][name])).all(), name
        assert_allclose(fast[name].std(DRAW), plain[name].std(DRAW), rtol=0.2)
    fast, plain = (compat.loo(i.log_likelihood["value"], 1)[0] for i in both.values())
    assert abs(fast - plain).mean() < 0.05
    fast, plain = (i.prior_predictive["value"].values[..., 0].ravel() for i in both.values())
    assert stats.ks_2samp(fast, plain).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("form", ["fast", "plain"])
def test_arvizs_everyday_calls(both, form, tmp_path):
    fit, idata = fit_of("normal"), both[form].copy()
    for name in ("scores", "trajectories"):
        del idata.posterior[name]
    modern = isinstance(idata, xr.DataTree)
    assert len(az.summary(idata)) <= 40
    az.plot_trace(idata)
    pit = az.loo_pit(idata)["value"].values if modern else az.loo_pit(idata, y="value")
    assert stats.kstest(pit, "uniform").pvalue > 0.01
    az.plot_ppc_dist(idata) if modern else az.plot_ppc(idata, num_pp_samples=5)
    assert len(az.compare(both)) == 2
    idata.to_netcdf(path := str(tmp_path / "posterior.nc"))
    comparison = bayes.compare(fit, az.from_netcdf(path))
    assert comparison.verdict != "disagrees"
    assert comparison.sizes["time"] == 101


@pytest.mark.slow
def test_an_edited_model_of_mixed_outcomes_is_sampled_and_compared():
    fit = fit_of("mixed")
    with bayes.model(fit) as model:
        smaller = pm.Gamma("smaller", mu=0.05, sigma=0.001)
    model = pm.do(model, {"noise_sd": smaller[None]})
    idata = bayes.sample(fit, model=model, draws=20, tune=60, chains=2, random_seed=1)
    sd = idata.posterior["smaller"] * fit._model.scaling.each[0].spread
    assert_allclose(idata.posterior["noise_variance"].sel(outcome="a"), sd**2)
    assert_allclose(idata.observed_data["value"], fit.data.values)
    binary = idata.posterior_predictive["value"].isin([0, 1]).all(DRAW)
    assert (binary == (binary.observation_outcome == "b")).all()
    comparison = bayes.compare(fit, idata)
    assert comparison.noise_variance_difference.sel(outcome="a") > 3
    assert "Noise variance a" in comparison.summary
    assert len(bayes.plot(comparison).axes) == 7


@pytest.mark.slow
def test_ratings_shares_and_censored_logs_are_sampled_together():
    fit = fit_of("assorted")
    options = {"draws": 40, "tune": 120, "chains": 2, "random_seed": 1}
    idata = bayes.sample(fit, include=["posterior_predictive", "prior_predictive"], **options)
    assert_allclose(idata.observed_data["value"], fit.data.values)
    outcome = idata.observed_data["observation_outcome"].values
    for group in (idata.prior_predictive, idata.posterior_predictive):
        drawn = group["value"].values
        assert set(drawn[..., outcome == "pain"].flat) == {1, 2, 3, 4}
        assert 0 <= drawn[..., outcome == "titre"].min() < drawn.max() < np.inf
    assert np.corrcoef(drawn.mean((0, 1)), fit.data.values)[0, 1] > 0.9
    comparison = bayes.compare(fit, idata)
    assert np.isfinite(comparison.r_hat)
    assert abs(comparison.thresholds_difference).max() < 2
    assert abs(comparison.dispersion_difference.sel(outcome="reads")) < 2
    html = page(fit, idata, comparison, [])
    assert "log of titre" in html
    assert "Threshold gait 1|2" in html
    assert "Threshold pain 1|2" not in html


@pytest.mark.slow
def test_the_fast_form_gives_a_transform_by_visit_in_the_datas_units():
    fit = transformed("log")
    by_hand = geofpca.fit(replace(fit.data, values=np.log(fit.data.values)), **SIZE)
    options = {"draws": 150, "tune": 150, "chains": 1, "form": "fast", "random_seed": 1}
    ours, theirs = (bayes.sample(own, **options) for own in (fit, by_hand))
    gaps = ours.log_likelihood["value"].mean(DRAW) - theirs.log_likelihood["value"].mean(DRAW)
    assert abs(gaps + by_hand.data.values).mean() < 0.05
    medians = [i.posterior_predictive["value"].median(DRAW) for i in (ours, theirs)]
    assert abs(np.log(medians[0]) - medians[1]).mean() < 0.1


def test_what_cannot_be_sampled_is_named():
    fit, other = fit_of("normal"), fit_of("heavy")
    bare = bayes.model(fit, observed=False)
    assert "curve" in bare.named_vars
    for cause, options in {
        "no observed variable": {"model": bare},
        "its own form": {"model": bayes.model(fit), "form": "fast"},
        "of another fit": {"model": bayes.model(fit_of("effects"))},
        "what bayes.model returns": {"model": pm.Model()},
        "only by visit": {"model": bayes.model(fit, form="plain"), "layout": "subject"},
        "fit's own values": {"model": pm.observe(bayes.model(fit), {"value": 0 * fit.data.values})},
        "form is 'slow'": {"form": "slow"},
        "cores must be": {"cores": 0},
    }.items():
        with pytest.raises(geofpca.DataError, match=cause):
            bayes.sample(fit, **options)
    weighted = LongitudinalData.from_frame(helpers.table().assign(w=2), weights="w")
    with pytest.raises(geofpca.DataError, match="weights have no posterior"):
        bayes.model(geofpca.fit(weighted, **SIZE))
    with pytest.raises(geofpca.DataError, match="has heavy tails"):
        bayes.model(other, form="fast")
