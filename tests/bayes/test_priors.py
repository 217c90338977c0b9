"""The posterior of a fit that has shrinkage, a ridge or tension in its mean."""

import warnings
from dataclasses import replace
from functools import cache

import helpers
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geofpca
from geofpca import LongitudinalData
from geofpca.cli import main
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.prior import Ridge, Shrinkage

with warnings.catch_warnings(action="ignore"):
    bayes = pytest.importorskip("geofpca.bayes", exc_type=ImportError)
    import pymc as pm
    import pytensor
    from geofpca.bayes import chains, compat, parameters
    from geofpca.bayes.draws import labelled
    from geofpca.bayes.recheck import recheck

pytestmark = pytest.mark.filterwarnings("ignore")

DRAW = "chain", "draw"
SHRUNK = {"shrinkage": 10, "n_basis": 5, "n_components": 3}


def with_model(fit, **changes):
    return replace(fit, _model=replace(fit._model, **changes))


@cache
def fit_of(kind):
    """The ridges are put in afterwards, so that no choice of the default's matters here."""
    if kind == "outcomes":
        frame = helpers.two_outcomes(n=50)
        frame["value"] = frame.value.where(frame.outcome == "a", 1.0 * (frame.value > 100))
        data = LongitudinalData.from_frame(frame, outcome="outcome")
        fit = geofpca.fit(data, n_basis=3, n_components=2, family={"b": "binomial"})
        return with_model(fit, prior=Ridge(fit._model.design.basis, (1.0, 4.0)))
    if kind == "coupled":
        data = LongitudinalData.from_frame(helpers.two_outcomes(n=50), outcome="outcome")
        fit = geofpca.fit(data, **SHRUNK | {"n_basis": 3})
        ridge = Ridge(fit._model.design.basis, (1.0, 4.0))
        return with_model(fit, prior=replace(fit._model.prior, ridge=ridge))
    if kind == "ridge":
        fit = geofpca.fit(helpers.sample(), n_basis=5, n_components=2, knots="visits")
        return with_model(fit, prior=Ridge(fit._model.design.basis, (0.7,)))
    options = {"shrunk": {}, "varying": {"noise": "varying"}, "known": {"noise_variance": 0.1}}
    fit = geofpca.fit(helpers.sample(), **SHRUNK, **options[kind])
    ridge = None if kind == "known" else Ridge(fit._model.design.basis, (1.0,))
    return with_model(fit, prior=replace(fit._model.prior, ridge=ridge))


def function_of(model, names, outputs):
    with compat.uncompiled():
        return pytensor.function([model[n] for n in names], outputs, on_unused_input="ignore")


def moved(point, rng):
    """Every variable keeps its sign, and so stays in its range."""
    return {name: own * np.exp(0.3 * rng.normal(size=own.shape)) for name, own in point.items()}


def loadings_of(fit, model):
    loadings = model["factor" if fit.shrinkage else "loadings"]
    return loadings / np.sqrt(fit._model.scaling.unit)


@pytest.mark.parametrize("kind", ["shrunk", "known", "ridge", "outcomes", "coupled"])
def test_the_prior_is_the_fits_penalty_but_for_the_fitted_axes(kind, monkeypatch):
    monkeypatch.setattr(parameters, "_VAGUE", np.inf)
    fit, rng = fit_of(kind), np.random.default_rng(0)
    model, centre, own = bayes.model(fit, form="plain"), bayes.mle_point(fit), fit._model
    names = {"entries", "anchors_squared", *["noise_sd"] * bool(fit.shrinkage)} & set(centre)
    density = sum(pm.logp(model[name], model[name]).sum() for name in names) + sum(model.potentials)
    function = function_of(model, centre, [density, loadings_of(fit, model)])

    gaps = []
    for at in (moved(centre, rng) for _ in range(5)):
        (found, L), squares = function(*at.values()), at.get("anchors_squared", np.empty(0))
        point = own.point.with_loadings(L)
        if fit.shrinkage:
            # The penalty is a density in the logs of T's diagonal and of the noise.
            logs = np.log(np.atleast_1d(at.get("noise_sd", 1)))
            found += np.log(squares).sum() + logs.sum()
            point = replace(point, tau=2 * logs[0], theta=2 * (logs[1:] - logs[0]))
        else:
            # It is one in L, whose rotations the anchors have integrated out.
            found -= np.log(squares) @ ((point.rank - np.arange(len(squares))) / 2 - 1)
        gaps.append(found + own.prior.value(point) / 2)
    assert_allclose(gaps, gaps[0], atol=1e-8)


def test_a_fitted_target_does_not_pin_the_first_eigenvalue_or_the_noise():
    """With its whole weight, the logs of both would have an sd of about 0.14."""
    model = bayes.model(geofpca.fit(helpers.sample(), n_basis=5, shrinkage=100))
    with compat.uncompiled():
        values, noise = pm.draw([model["eigenvalues"], model["noise_variance"]], 200, 0)
    assert min(np.log(values[:, 0]).std(), np.log(noise).std()) > 1


def test_the_means_prior_has_its_tension():
    fit, rng = fit_of("ridge"), np.random.default_rng(0)
    design = replace(fit._model.design, tensions=(30.0,))
    fit, penalty = with_model(fit, design=design), design.mean_penalty(fit._model.smoothing)
    model, z = bayes.model(fit), rng.normal(size=design.mean_size)
    beta = function_of(model, ["mean_z"], model["mean_coefficients"])(z)
    assert z @ z == pytest.approx(beta @ penalty @ beta + beta @ beta / 100)


@pytest.mark.parametrize("kind", ["shrunk", "varying", "known", "ridge", "coupled"])
def test_the_likelihood_has_every_column_and_the_results_the_fits_shapes(kind):
    fit = fit_of(kind)
    model, point = bayes.model(fit), bayes.mle_point(fit)
    assert set(point) == {variable.name for variable in model.free_RVs}
    outputs = [model[name] for name in ("log_likelihood", "eigenvalues", "loadings")]
    density, eigenvalues, loadings = function_of(model, point, outputs)(*point.values())
    assert_allclose(density, fit.log_density(), atol=1e-6)
    assert_allclose(eigenvalues, fit.eigenvalues)
    assert_allclose(loadings / np.sqrt(eigenvalues), fit._model.coefficients, atol=1e-8)


def test_the_plain_form_and_the_recheck_need_no_core(monkeypatch):
    fit, ridged = fit_of("shrunk"), fit_of("outcomes")
    expected = fit.log_density().values
    monkeypatch.setattr(Likelihood, "__init__", None)
    for prior in (Ridge, Shrinkage):
        for name in ("value", "derivatives", "information"):
            monkeypatch.setattr(prior, name, None)
    monkeypatch.setattr(Ridge, "precision", property())
    assert_allclose(recheck(fit).log_density, expected, atol=1e-8)
    assert "curve" in bayes.model(ridged).named_vars

    model, point = bayes.model(fit, form="plain"), bayes.mle_point(fit)
    deviation = function_of(model, [*point, "standard_scores"], model["deviation"])
    units = np.eye(5)[:, None].repeat(fit.data.n_subjects, 1)
    columns = np.array([deviation(*point.values(), z) for z in units])
    rows = slice(fit.data.offsets[1])
    whole = with_model(fit, kept=5).covariance(fit.data.times[rows])
    assert_allclose(columns[:, rows].T @ columns[:, rows], whole, atol=1e-8)


def test_the_gradient_equals_finite_differences():
    with pytensor.config.change_flags(cxx=""):
        compiled = chains.around_numpy(chains.Graph.of(bayes.model(fit_of("shrunk"))))
    density = compiled._make_logp_func()
    at, step = np.random.default_rng(0).normal(size=(2, compiled.n_dim)) * [[0.5], [1e-6]]
    change = (density(at + step)[0] - density(at - step)[0]) / 2
    assert change == pytest.approx(density(at)[1] @ step, rel=1e-5)


def test_scales_that_shrinkage_replaces_are_named():
    with pytest.warns(geofpca.FitWarning, match="place of .*noise_sd.*shrinkage=0"):
        bayes.model(fit_of("shrunk"), priors=bayes.Priors(noise_sd=2))
    with warnings.catch_warnings(action="error", category=geofpca.FitWarning):
        bayes.model(fit_of("shrunk"), priors=bayes.Priors(mean_sd=2))


def made_up(fit, factors):
    """Independent draws around the fit, with its eigenvalues multiplied by `factors`."""
    rng, own = np.random.default_rng(0), fit._model
    B = own.coefficients + 0.02 * rng.normal(size=(4, 500, *own.coefficients.shape))
    eigenvalues = own.eigenvalues * factors * np.exp(0.05 * rng.normal(size=(4, 500, own.rank)))
    arrays = {
        "eigenvalues": eigenvalues,
        "loadings": B * np.sqrt(eigenvalues[:, :, None]),
        "mean_coefficients": own.point.beta + 0.02 * rng.normal(size=(4, 500, own.point.beta.size)),
    }
    return labelled(bayes.model(fit), arrays)


def compared(fit, posterior):
    stats = xr.Dataset({"diverging": (DRAW, np.zeros((4, 500), bool))})
    return bayes.compare(fit, compat.container({"posterior": posterior, "sample_stats": stats}))


def test_only_major_components_decide_the_verdict():
    fit = fit_of("shrunk")
    assert fit._model.major == 2
    posterior = made_up(fit, [1, 1, 0.3])
    # The minor one also has another shape, and a chain that is apart from the others.
    posterior.loadings[..., 2] += 0.1 * fit._model.point.B[:, 3]
    posterior.eigenvalues[0, :, 2] *= 2
    comparison = compared(fit, posterior)
    assert (comparison.verdict, comparison.components_judged) == ("agrees", 2)
    assert comparison.sizes["component"] == 3
    assert comparison.principal_angle[2] > 20
    assert "Not judged: 1 minor component," in comparison.summary
    assert "Eigenvalue 3" not in comparison.summary
    assert len(bayes.plot(comparison).axes) == 4
    assert "eigenvalues[2]" in compared(fit, made_up(fit, [1, 0.7, 1])).reason


def test_a_minor_component_counts_only_if_it_was_asked_for():
    given = geofpca.fit(helpers.sample(), n_basis=5, n_components=3)
    chosen = replace(given, _options=replace(given._options, n_basis=None, n_components=None))
    posterior = made_up(given, [1, 1, 0.3])
    assert "eigenvalues[3]" in compared(given, posterior).reason
    assert compared(chosen, posterior).verdict == "agrees"


@pytest.mark.slow
@pytest.mark.parametrize("form", ["fast", "plain"])
def test_a_shrunk_fit_is_sampled_with_whole_curves(form):
    whole = with_model(fit_of("shrunk"), kept=5)
    fit, time = with_model(whole, kept=1), np.linspace(*whole.domain, 12)
    extras = "scores", "trajectories", "prior_predictive"
    options = {"draws": 200, "tune": 200, "chains": 2, "random_seed": 1}
    idata = bayes.sample(fit, form=form, time=time, include=extras, **options)
    posterior, curves = compat.group(idata, "posterior"), whole.predict(time=time)
    assert posterior.sizes["component"] == idata.prior.sizes["component"] == 1
    assert "factor" not in posterior
    assert abs(posterior.scores.mean(DRAW) - fit.scores().estimate).mean() < 0.05
    assert (abs(posterior.trajectories.mean(DRAW) - curves.estimate) < 0.5 * curves.sd).all()
    assert_allclose(posterior.trajectories.std(DRAW).mean(), curves.sd.mean(), rtol=0.15)
    comparison = bayes.compare(fit, idata)
    assert abs(comparison.eigenvalues_difference).max() < 1
    assert abs(comparison.noise_variance_difference) < 1


@pytest.mark.slow
def test_a_shrunk_model_can_be_edited():
    fit = fit_of("shrunk")
    with bayes.model(fit, form="plain") as model:
        smaller = pm.Gamma("smaller", mu=0.4, sigma=0.001)
    model = pm.do(model, {"noise_sd": 1 * smaller})
    options = {"draws": 10, "tune": 30, "chains": 2, "random_seed": 1}
    posterior = bayes.sample(fit, model=model, include="trajectories", **options).posterior
    sd = posterior["smaller"] * fit._model.scaling.spread
    assert_allclose(posterior["noise_variance"], sd**2)
    assert np.isfinite(posterior["trajectories"]).all()


@pytest.mark.slow
def test_a_saved_shrunk_fit_is_cross_checked(tmp_path):
    geofpca.fit(helpers.sample(), **SHRUNK).save(path := tmp_path / "fit.nc")
    short = ["--draws", "30", "--tune", "60", "--chains", "2"]
    assert main(["crosscheck", str(path), "--out", str(tmp_path / "out"), *short]) == 0
    assert "1 minor component" in (tmp_path / "out" / "comparison.html").read_text("utf-8")
