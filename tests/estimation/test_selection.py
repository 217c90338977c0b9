import helpers
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import geofpca
from geofpca import LongitudinalData

KNOWN = {"mean": lambda t: 2 * np.sin(3 * t), "domain": (0, 1)}


def test_exact_cv_equals_fitting_without_each_subject():
    frame, model = helpers.table(n=25), {"n_basis": 4, "n_components": 2, **KNOWN}
    fit = geofpca.fit(LongitudinalData.from_frame(frame), cv="exact", **model)
    expected = []
    for label, own in frame.groupby("subject"):
        others = geofpca.fit(LongitudinalData.from_frame(frame[frame.subject != label]), **model)
        expected.append(-2 * helpers.dense_log_density(others, own.time, own.value))
    assert fit.cross_validation.refitted.all()
    assert_allclose(fit.cross_validation.cv_score, expected, atol=0.01)
    assert fit.cv_score == pytest.approx(float(fit.cross_validation.cv_score.sum()))


def test_refitting_a_few_curves_mends_the_expansion():
    data = geofpca.datasets.pbcseq()
    fits = [
        geofpca.fit(data, n_basis=6, n_components=3, cv=cv)
        for cv in ("paper", "approximate", "exact")
    ]
    paper, default, exact = (fit.cv_score + 2 * fit.log_likelihood for fit in fits)
    assert abs(default - exact) < 0.04 * exact < abs(paper - exact)
    assert 0 < fits[1].cross_validation.refitted.sum() < 30


def test_a_curve_that_alone_covers_a_stretch_is_refitted():
    frame = helpers.table(times=lambda rng, k: 0.6 * rng.random(k))
    frame.loc[frame.index[frame.subject == 7][0], "time"] = 1.0
    fit = geofpca.fit(LongitudinalData.from_frame(frame), n_basis=5, n_components=1)
    assert fit.cross_validation.refitted.sel(subject=7)


def test_selection_keeps_every_candidate(cd4):
    fit = geofpca.fit(cd4, n_basis=[4, 5, 8], n_components=range(2, 6))
    table = fit.selection
    assert table.sizes["candidate"] == 11
    chosen = table.sel(n_basis=fit.n_basis, n_components=fit.n_components)
    assert chosen.selected
    assert chosen.cv_score == fit.cv_score == table.cv_score.min()
    assert ((table.reason == "") == table.selected).all()
    assert table.cv_score.unstack().dims == ("n_basis", "n_components")


def test_singular_fit_does_not_win_against_its_smaller_twin():
    fit = geofpca.fit(helpers.sample(), n_basis=5, n_components=range(1, 6))
    table = fit.selection.sel(n_basis=5)
    assert not fit.singular
    assert table.reason.sel(n_components=5) == "zero eigenvalue"
    assert table.cv_score.values[-1] in table.cv_score[~table.singular].values


def test_prune_refits_with_fewer_components(cd4, cd4_fit):
    first = float(cd4_fit.explained_variance_ratio[0])
    pruned = cd4_fit.prune(first + 0.01)
    direct = geofpca.fit(cd4, n_basis=5, n_components=2)
    assert pruned.log_likelihood == pytest.approx(direct.log_likelihood)
    assert cd4_fit.prune(first - 0.01).n_components == 1
    assert cd4_fit.prune(1) is cd4_fit
    with pytest.raises(geofpca.DataError, match="fraction"):
        cd4_fit.prune(95)


DESIGNS = {
    "12 subjects": {"n": 12},
    "10,000 subjects": {"n": 10_000},
    "three times": {"times": lambda rng, k: rng.choice([0, 0.4, 1], k)},
    "3,000 points a curve": {"n": 15, "visits": (3000, 3000)},
    "a gap": {"n": 150, "times": lambda rng, k: (0.8 + 0.4 * rng.random(k)) % 1},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_default_suits_the_design(design):
    fit = geofpca.fit(helpers.sample(**DESIGNS[design]))
    assert fit.converged
    assert not fit.singular
    # Sampling error on the degrees of freedom that the scores leave, and 2% for the basis.
    freedom = fit.data.n_observations - 2 * fit.data.n_subjects
    low, high = np.array(chi2.interval(0.998, freedom)) / freedom
    assert 0.98 * low < fit.noise_variance / 0.09 < 1.02 * high
    assert fit.covariance().max() < 3 * 1.72


def prediction_errors(data, seed):
    seen, hidden = helpers.hide_one_visit(data, seed)
    fit = geofpca.fit(seen, domain=(data.times.min(), data.times.max()))
    guesses = helpers.predict_hidden(fit, hidden).estimate, fit.mean(hidden.time).values
    return np.array([np.mean((guess - hidden.value) ** 2) for guess in guesses])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Fewer than|The components are not clearly")
@pytest.mark.parametrize("n", [12, 30])
def test_default_beats_the_mean_on_small_uneven_data(n):
    def crowded(rng, k):
        return rng.beta(0.6, 2.5, k)

    model, mean = sum(prediction_errors(helpers.sample(s, n, times=crowded), s) for s in range(6))
    assert model < mean


@pytest.mark.parametrize("seed", range(3))
def test_a_mean_held_only_by_its_penalty_is_still_identified(seed):
    with pytest.warns(geofpca.FitWarning, match="no wider domain|spread far exceeds"):
        fit = geofpca.fit(
            helpers.sample(seed, n=200), domain=(-5, 5), knots="even", noise="constant", shrinkage=0
        )
    assert fit.n_components == 2
    assert not fit.singular
    assert not fit.selection.singular.sel(n_basis=2).any()
