"""With real sampling, on whichever PyMC and ArviZ are installed."""

import warnings
from dataclasses import replace

import helpers
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import geofpca
from geofpca.core.likelihood.block import Block

with warnings.catch_warnings(action="ignore"):
    bayes = pytest.importorskip("geofpca.bayes", exc_type=ImportError)
    import arviz as az
    import pymc as pm
    import pytensor
    from geofpca.bayes import chains, compat
    from geofpca.bayes.prior import Coordinates

pytestmark = pytest.mark.filterwarnings("default")

SIZE = {"n_basis": 4, "n_components": 2}
KINDS = {
    "joint": {},
    "smoothed": {"mean": "local_linear", "basis": "natural", "n_components": 1},
    "everything": {"penalty": 1e-3, "noise_variance": 0.1, **helpers.EFFECTS},
}


@pytest.fixture(scope="module")
def fit():
    return geofpca.fit(helpers.sample(n=100), **SIZE)


@pytest.fixture(scope="module")
def idata(fit):
    extras = ["scores", "trajectories", "posterior_predictive", "prior_predictive"]
    time = np.linspace(*fit.domain, 21)
    return bayes.sample(
        fit, draws=700, tune=400, chains=3, random_seed=1, time=time, include=extras
    )


@pytest.mark.parametrize("kind", KINDS)
def test_model_at_the_mle_has_the_fits_log_likelihood(kind):
    fit = geofpca.fit(helpers.with_covariates(), **SIZE | KINDS[kind])
    model = bayes.model(fit)
    assert isinstance(model, pm.Model)
    assert model.named_vars_to_dims["log_likelihood"] == ("subject",)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        outputs = [model["log_likelihood"], model["eigenvalues"]]
        density, eigenvalues = pytensor.function(model.free_RVs, outputs, on_unused_input="ignore")(
            **bayes.mle_point(fit)
        )
    assert density.sum() == pytest.approx(fit.log_likelihood, rel=1e-6)
    assert_allclose(eigenvalues, fit.eigenvalues)


@pytest.mark.parametrize("kind", KINDS)
def test_gradient_equals_finite_differences(kind):
    model = bayes.model(geofpca.fit(helpers.with_covariates(), **SIZE | KINDS[kind]))
    with pytensor.config.change_flags(cxx=""):
        compiled = chains.around_numpy(chains.Graph.of(model))
    density = compiled._make_logp_func()
    at, step = np.random.default_rng(0).normal(size=(2, compiled.n_dim)) * [[0.5], [1e-6]]
    change = (density(at + step)[0] - density(at - step)[0]) / 2
    assert change == pytest.approx(density(at)[1] @ step, rel=1e-5)


def test_smoothness_prior_is_the_fits_penalty():
    fit = geofpca.fit(helpers.sample(), n_basis=8, n_components=2, penalty=1e-3)
    model, time = bayes.model(fit), np.linspace(*fit.domain, 4001)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        potential = pytensor.function(model.free_RVs, model["smoothness"], on_unused_input="ignore")
    curvature = fit.eigenfunctions(time, derivative=1).differentiate("time")
    roughness = float((curvature**2).integrate("time").sum()) * np.ptp(time) ** 4
    assert potential(**bayes.mle_point(fit)) == pytest.approx(-1e-3 * roughness / 2, rel=1e-3)


@pytest.mark.slow
def test_prior_is_a_free_normal_matrix_whatever_the_fit(fit, idata):
    assert Coordinates.of(fit, None).anchored == 1
    unit = fit._model.scaling.spread**2 * np.ptp(fit.domain)
    free = (
        np.linalg.svd(np.random.default_rng(0).normal(size=(5000, 4, 2)) / 2, compute_uv=False) ** 2
    )
    for k in range(2):
        draws = idata.prior["eigenvalues"].values[:, ::3, k].ravel() / unit
        assert stats.ks_2samp(draws, free[:, k]).pvalue > 0.001


@pytest.mark.slow
def test_a_good_fit_agrees(fit, idata):
    comparison = bayes.compare(fit, idata)
    assert comparison.attrs["verdict"] == "agrees"
    assert "Verdict: agrees" in comparison.attrs["summary"]
    assert_allclose(comparison.eigenvalues.sel(source="mle"), fit.eigenvalues)
    assert abs(comparison.eigenvalues_difference).max() < 1
    assert comparison.eigenfunction_distance.max() < 0.05
    cv, loo = comparison.elpd.sum("subject").values
    assert cv == pytest.approx(-fit.cv_score / 2)
    assert abs(cv - loo) < 2
    assert len(bayes.plot(comparison).axes) == 5


@pytest.mark.slow
def test_a_wrong_fit_disagrees_and_says_where(fit, idata):
    noisy = geofpca.fit(fit.data, noise_variance=1, **SIZE)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        attrs = bayes.compare(noisy, idata).attrs
    assert attrs["verdict"] == "disagrees"
    assert "noise_variance" in attrs["reason"]

    point = fit._model.point
    turned = replace(point, B=point.B @ [[0.8, -0.6], [0.6, 0.8]])
    attrs = bayes.compare(replace(fit, _model=replace(fit._model, point=turned)), idata).attrs
    assert attrs["verdict"] == "disagrees"
    assert "eigenfunction 1" in attrs["reason"]


@pytest.mark.slow
def test_a_fit_that_is_far_off_disagrees_though_the_chains_are_imperfect(fit, idata):
    names = "posterior", "log_likelihood", "sample_stats"
    groups = {name: compat.group(idata, name).copy(deep=True) for name in names}
    noise = groups["posterior"].noise_variance
    noise[0] += 0.5 * noise.std()
    assert bayes.compare(fit, compat.container(groups)).verdict == "cannot tell"
    noise += 12 * noise.std()
    comparison = bayes.compare(fit, compat.container(groups))
    assert comparison.r_hat > 1.01
    assert comparison.verdict == "disagrees"


@pytest.mark.slow
def test_only_an_mle_is_called_one(fit, idata):
    penalised = replace(fit, _model=replace(fit._model, penalty=1e-9))
    summaries = (bayes.compare(each, idata).summary for each in (fit, penalised))
    assert ["MLE" in summary for summary in summaries] == [True, False]


@pytest.mark.slow
def test_a_short_run_cannot_tell_and_is_seeded(fit):
    one, same = (bayes.sample(fit, draws=20, tune=50, chains=2, random_seed=2) for _ in range(2))
    xr.testing.assert_equal(one.posterior["eigenvalues"], same.posterior["eigenvalues"])
    attrs = bayes.compare(fit, one).attrs
    assert attrs["verdict"] == "cannot tell"
    assert "ESS" in attrs["reason"]


@pytest.mark.slow
@pytest.mark.parametrize("draws", [np.arange(5), np.zeros(100, int)], ids=["few", "stuck"])
def test_draws_too_poor_for_loo_cannot_tell(fit, idata, draws):
    groups = {
        name: compat.group(idata, name).isel(draw=draws).assign_coords(draw=range(len(draws)))
        for name in ("posterior", "log_likelihood", "sample_stats")
    }
    comparison = bayes.compare(fit, compat.container(groups))
    assert comparison.verdict == "cannot tell"
    assert "nan by PSIS" not in comparison.summary


@pytest.mark.slow
def test_a_divergence_alone_means_cannot_tell(fit, idata):
    groups = {
        n: compat.group(idata, n).copy(deep=True)
        for n in ("posterior", "log_likelihood", "sample_stats")
    }
    groups["sample_stats"].diverging[0, 0] = True
    assert bayes.compare(fit, compat.container(groups)).attrs["verdict"] == "cannot tell"


@pytest.mark.slow
def test_another_fits_posterior_is_refused(fit, idata):
    with pytest.raises(geofpca.DataError, match="1 component"):
        bayes.compare(fit.prune(0.5), idata)
    with pytest.raises(geofpca.DataError, match="other subjects"):
        bayes.compare(geofpca.fit(helpers.sample(), **SIZE), idata)


@pytest.mark.slow
def test_extras_match_the_fit(fit, idata):
    posterior, draw = compat.group(idata, "posterior"), ("chain", "draw")
    curves = fit.predict(time=posterior.time)
    assert (abs(posterior.trajectories.mean(draw) - curves.estimate) < 0.5 * curves.sd).all()
    assert_allclose(posterior.trajectories.std(draw).mean(), curves.sd.mean(), rtol=0.1)
    assert abs(posterior.scores.mean(draw) - fit.scores().estimate).mean() < 0.05
    errors = idata.posterior_predictive["value"].mean(draw) - idata.observed_data["value"]
    assert errors.std() < fit.noise_variance**0.5
    assert idata.prior_predictive["value"].dims == (*draw, "observation")


@pytest.mark.slow
def test_arviz_takes_it_as_it_is(fit, idata, tmp_path):
    assert len(az.summary(idata, var_names=["eigenvalues", "noise_variance"])) == 3
    smaller = bayes.sample(fit.prune(0.5), draws=200, tune=200, chains=2, random_seed=1)
    assert az.compare({"one": smaller, "two": idata}).index[0] == "two"
    assert az.loo(idata, pointwise=True).pareto_k.sizes == {"subject": 100}
    az.plot_trace(idata, var_names=["eigenvalues"])
    smaller.to_netcdf(path := str(tmp_path / "posterior.nc"))
    assert bayes.compare(fit.prune(0.5), az.from_netcdf(path)).attrs["divergences"] == 0


@pytest.mark.slow
def test_a_fault_in_the_cores_likelihood_is_found(monkeypatch):
    plain = Block.plain.fget
    doubled = property(lambda block: replace(own := plain(block), counts=2 * own.counts))
    monkeypatch.setattr(Block, "plain", doubled)
    fit = geofpca.fit(helpers.sample(n=100, noise=0.5), n_basis=2, n_components=1)
    idata = bayes.sample(fit, draws=50, tune=100, chains=2, random_seed=1)
    comparison = bayes.compare(fit, idata)
    # The fast form shares the fault, so only the recheck can see it.
    lower, upper = comparison.noise_variance_interval.sel(source="posterior")
    assert lower < fit.noise_variance < upper
    assert comparison.verdict == "disagrees"
    assert "independent code" in comparison.reason


@pytest.mark.slow
def test_cores_change_no_draw(fit):
    one, two = (
        bayes.sample(fit, draws=10, tune=20, chains=2, random_seed=2, cores=n) for n in (1, 2)
    )
    xr.testing.assert_allclose(one.posterior["eigenvalues"], two.posterior["eigenvalues"])
    assert (one.posterior["eigenvalues"].std("chain") > 0).all()
