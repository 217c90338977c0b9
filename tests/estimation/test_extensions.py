"""The joint mean, covariates, the roughness penalty and a fixed noise variance."""

from dataclasses import replace

import helpers
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import geofpca
from geofpca import DataError, DataWarning, LongitudinalData
from geofpca.core.geometry.basis import Basis
from geofpca.core.likelihood import gaussian
from geofpca.core.likelihood.block import Block
from geofpca.core.likelihood.cohort import Cohort
from geofpca.core.likelihood.design import Design
from geofpca.core.likelihood.gaussian import Likelihood
from geofpca.core.likelihood.objective import Objective
from geofpca.core.solvers.mean_penalty import LADDER, tune

SIZE = {"n_basis": 4, "n_components": 2}
LAYOUTS = {
    "plain": Design(Basis(5)),
    "joint": Design(Basis(5), Basis(6)),
    "effects": Design(Basis(5), Basis(4), varying=(0,), constant=(1, 2)),
    "shared": Design(Basis(5), Basis(5), varying=(1,)),
    "scaled": Design(Basis(5), scaling=(0, 1)),
    "everything": Design(Basis(4, natural=True), Basis(4), (0,), (1,), (0, 2)),
}


def case(name, rank=3, penalty=0.0):
    design, rng = LAYOUTS[name], np.random.default_rng(0)
    curves = replace(helpers.curves(0, 12), covariates=rng.normal(size=(12, 3)))
    point = replace(
        helpers.random_point(0, design.basis.size, rank),
        beta=rng.normal(size=design.mean_size) / 3,
        gamma=rng.normal(size=(rank, len(design.scaling))) / 3,
    )
    smoothing = (penalty, 2 * penalty)[: 1 + len(design.varying)]
    return Objective(Cohort.build(design, curves), penalty, smoothing), point


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("rank", [1, 3, 4])
@pytest.mark.parametrize("penalty", [0, 0.002])
def test_taylor(name, rank, penalty):
    helpers.assert_taylor(*case(name, rank, penalty))


@pytest.mark.parametrize("name", LAYOUTS)
def test_curvatures(name):
    objective, point = case(name)
    helpers.assert_curvatures(objective, point)


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("rank", [0, 1, 4])
def test_derivatives_of_few_components_on_a_wide_basis(monkeypatch, name, rank):
    monkeypatch.setattr(gaussian, "_WIDE", 0)
    helpers.assert_taylor(*case(name, rank))
    helpers.assert_curvatures(*case(name, rank))


@pytest.mark.parametrize("name", LAYOUTS)
def test_score_slopes_equal_finite_differences(name):
    objective, point = case(name)
    (block,), chart = helpers.blocks(objective), objective.expand(point).chart
    step = 1e-6 * np.random.default_rng(0).normal(size=chart.size)
    ahead, behind = (Likelihood(block.plain, chart.move(s)).scores[0] for s in (step, -step))
    slopes = step @ chart.jacobian @ Likelihood(block.plain, point).score_slopes()
    assert_allclose(slopes, (ahead - behind) / 2, atol=1e-12)


@pytest.mark.parametrize("name", LAYOUTS)
def test_packing_loses_nothing(name):
    design, (block,) = LAYOUTS[name], helpers.blocks(case(name)[0])
    packed = Block(design, block.visits, "packed")
    built, unpacked = packed.plain, packed.plain
    assert_allclose(unpacked.gram, built.gram, atol=1e-13)


def test_smoothness_maximises_the_dense_restricted_likelihood():
    design, curves = Design(Basis(4), Basis(10)), helpers.curves(n=30)
    curves = replace(curves, value=curves.value + np.sin(9 * curves.time))
    point = replace(helpers.random_point(0, 4, 2), beta=np.zeros(10))
    objective = Objective(Cohort.build(design, curves), smoothing=(1e-3,))
    f, X = design.basis(curves.time) @ point.L, design.mean(curves.time)
    P = f @ f.T * (curves.owner[:, None] == curves.owner) + point.noise * np.eye(len(f))
    curved = X[:, 2:] @ np.linalg.inv(design.mean.roughness[2:, 2:]) @ X[:, 2:].T
    P += 1e4 * X[:, :2] @ X[:, :2].T
    density = [multivariate_normal(cov=P + curved / w).logpdf(curves.value) for w in LADDER[4:]]
    assert tune(objective, point) == (LADDER[4:][np.argmax(density - np.log(LADDER[4:]) / 4)],)


def test_unpenalised_joint_mean_matches_lme4():
    # From reference/lme4.R, with lme4 1.1-31.
    fit = geofpca.fit(
        geofpca.datasets.pbcseq(),
        n_basis=3,
        n_components=3,
        mean_n_basis=5,
        mean_penalty=0,
        varying_effects="trt",
        constant_effects=["age", "sex"],
    )
    assert fit.log_likelihood == pytest.approx(-1423.825563, abs=1e-4)
    assert_allclose(
        fit.effects(3.0).sel(term=["age", "sex[m]"]).squeeze(),
        [0.00014197277, 0.21801787549],
        rtol=1e-3,
    )


def test_joint_mean_survives_dropout():
    frame = helpers.table(n=1500, visits=(8, 8)).sort_values(["subject", "time"])
    left = (
        (frame.value - 2 * np.sin(3 * frame.time) > 0.5)
        .groupby(frame.subject)
        .shift(fill_value=False)
    )
    data = LongitudinalData.from_frame(frame[~left.groupby(frame.subject).cummax()])
    time = np.linspace(0.1, 0.9, 9)
    covered = {}
    for mean in ("joint", "local_linear"):
        band = geofpca.fit(data, mean=mean, **SIZE).intervals(0.999, time).mean_function.values
        covered[mean] = (band[:, 0] < 2 * np.sin(3 * time)) & (2 * np.sin(3 * time) < band[:, 1])
        assert np.ptp(band, axis=1).max() < 0.5
    assert covered["joint"].all()
    assert not covered["local_linear"].any()


def test_cv_accounts_for_the_joint_mean():
    frame = helpers.table(n=25)
    model = {"mean_n_basis": 5, "mean_penalty": 0, "domain": (0, 1), **SIZE}
    expected = 0
    for label, own in frame.groupby("subject"):
        others = geofpca.fit(LongitudinalData.from_frame(frame[frame.subject != label]), **model)
        expected -= 2 * others.log_density(LongitudinalData.from_frame(own)).item()
    data = LongitudinalData.from_frame(frame)
    assert geofpca.fit(data, cv="exact", **model).cv_score == pytest.approx(expected, abs=0.05)
    assert geofpca.fit(data, **model).cv_score == pytest.approx(expected, abs=1)


def test_likelihood_and_predictions_with_covariates_equal_dense_ones():
    data = helpers.with_covariates()
    fit = geofpca.fit(data, **SIZE, **helpers.EFFECTS)
    assert fit.reference == {"group": "a", "age": pytest.approx(data.covariates.age.mean())}
    density, scores, curves = fit.log_density(), fit.scores(), fit.predict(time=0.5, plug_in=True)
    assert density.sum() == pytest.approx(fit.log_likelihood)
    for i, (time, value) in list(enumerate(helpers.by_subject(data)))[:5]:
        own = data.covariates.iloc[i]
        w = np.array([own.group == "b", own.group == "c", own.age - fit.reference["age"]])
        variances = fit.eigenvalues.values * np.exp(fit.eigenvalue_effects.values @ w[[2]])
        f, mean = (
            fit.eigenfunctions(time).values,
            fit.mean(time).values + w @ fit.effects(time).values,
        )
        P = f.T * variances @ f + fit.noise_variance * np.eye(len(time))
        assert density[i] == pytest.approx(multivariate_normal(mean, P).logpdf(value))
        expected = variances * (f @ np.linalg.solve(P, value - mean))
        assert_allclose(scores.estimate[i], expected)
        curve = (
            fit.mean(0.5).values
            + w @ fit.effects(0.5).values
            + expected @ fit.eigenfunctions(0.5).values
        )
        assert_allclose(curves.estimate[i], curve)


def test_covariate_effects_are_recovered():
    fit = geofpca.fit(helpers.with_covariates(n=1500), **SIZE, **helpers.EFFECTS)
    bounds = fit.intervals(0.999, time=[0.2, 0.8])
    truths = {"effects": [[0.2, 0.8], [0, 0], [0.05, 0.05]], "eigenvalue_effects": [[0.04], [0]]}
    for name, truth in truths.items():
        assert ((bounds[name][..., 0] < truth) & (bounds[name][..., 1] > truth)).all()
    assert bounds.eigenvalue_effects[0, 0, 0] > 0


def test_bad_covariates():
    frame = helpers.with_covariates().to_frame().assign(one=1, months=lambda f: 12 * f.age)

    def fit(frame, names, **options):
        data = LongitudinalData.from_frame(frame, covariates=names)
        return geofpca.fit(data, **SIZE, **({"constant_effects": names} | options))

    with pytest.raises(DataError, match="changes within subject"):
        fit(frame.assign(age=frame.time), ["age"])
    with pytest.raises(DataError, match="same for every subject"):
        fit(frame, ["one"])
    with pytest.raises(DataError, match="cannot be told apart"):
        fit(frame, ["age", "months"])
    with pytest.raises(DataError, match="no covariate 'sex'"):
        fit(frame, ["age"], constant_effects="sex")
    with pytest.raises(DataError, match="needs mean='joint'"):
        fit(frame, ["age"], mean=0)
    with pytest.raises(DataError, match="'unknown' in row 0"):
        fit(frame.assign(age=frame.age.astype(object).mask(frame.subject == 0, "unknown")), ["age"])
    with pytest.raises(DataError, match="category 'z'"):
        fit(frame, ["group"]).scores(
            LongitudinalData.from_frame(frame.assign(group="z"), covariates="group")
        )
    with pytest.warns(DataWarning, match="with no 'age'.*1 subject: 3"):
        fit(frame.assign(age=frame.age.mask(frame.subject == 3)), ["age"])


def test_penalty_smooths_and_is_chosen_by_cv():
    data, time = helpers.sample(n=40), np.linspace(0.01, 0.99, 500)
    fits = [geofpca.fit(data, n_basis=12, n_components=2, penalty=p) for p in (0, 1e-4, 1e-1)]
    roughness = [(fit.eigenfunctions(time).diff("time", 2) ** 2).sum() for fit in fits]
    assert roughness[0] > roughness[1] > roughness[2]
    dense = sum(helpers.dense_log_density(fits[2], *own) for own in helpers.by_subject(data))
    assert fits[2].log_likelihood == pytest.approx(dense)
    chosen = geofpca.fit(data, n_basis=12, n_components=2, penalty="auto")
    assert chosen.penalty > 0
    assert chosen.cv_score < min(fit.cv_score for fit in fits) + 0.5
    assert chosen.selection.sel(n_basis=12, n_components=2, penalty=chosen.penalty).selected


def test_fixed_noise():
    data = helpers.sample()
    free = geofpca.fit(data, mean=0, **SIZE)
    same = geofpca.fit(data, mean=0, noise_variance=free.noise_variance, **SIZE)
    other = geofpca.fit(data, mean=0, noise_variance=0.3, **SIZE)
    assert same.log_likelihood == pytest.approx(free.log_likelihood)
    assert other.noise_variance == 0.3
    dense = sum(helpers.dense_log_density(other, *own) for own in helpers.by_subject(data))
    assert other.log_likelihood == pytest.approx(dense)
    assert_allclose(other.intervals().noise_variance, 0.3)


@pytest.mark.parametrize("name", ["effects", "shared"])
@pytest.mark.parametrize(("rank", "large"), [(3, 999), (3, 0), (0, 0)])
def test_straight_coordinates_have_the_right_derivatives(monkeypatch, name, rank, large):
    monkeypatch.setattr("geofpca.core.geometry.chart._LARGE", large)
    objective, point = case(name, rank)
    at, step = objective.expand(point, straight=True), 1e-4
    assert at.chart.size == objective.expand(point).chart.size
    direction = np.random.default_rng(0).normal(size=at.chart.size)
    ahead, behind = (objective.value(at.chart.move(s * direction)) for s in (step, -step))
    assert (ahead - behind) / (2 * step) == pytest.approx(at.gradient @ direction, rel=1e-5)
    curvature = (ahead + behind - 2 * at.value) / step**2
    assert curvature == pytest.approx(direction @ at.hessian @ direction, rel=1e-4)
