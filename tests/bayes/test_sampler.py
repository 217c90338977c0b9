"""Where nutpie, PyMC and ArviZ do not behave as one might assume."""

import _thread
import itertools
import signal
import sys
import warnings
from functools import wraps

import helpers
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import geofpca
from geofpca.cli import main

with warnings.catch_warnings(action="ignore"):
    bayes = pytest.importorskip("geofpca.bayes", exc_type=ImportError)
    import arviz as az
    import pymc as pm
    import pytensor
    from geofpca.bayes import chains, compat, fast

pytestmark = pytest.mark.filterwarnings("default")

SHORT = {"draws": 20, "tune": 20, "chains": 1}


@pytest.fixture(autouse=True)
def no_compiler():
    with pytensor.config.change_flags(cxx=""):
        yield


@pytest.fixture(scope="module")
def fit():
    return geofpca.fit(helpers.sample(n=30), n_basis=2, n_components=1, mean="local_linear")


def coins(size=(), **options):
    with pm.Model(**options) as model:
        pm.Bernoulli("heads", pm.Normal("p", 0.5, 0.5, shape=size), observed=np.ones((5, *size)))
    return model


@pytest.mark.parametrize("checked", [True, False])
def test_a_failed_check_has_the_density_that_pymc_gives(checked):
    model = coins(check_bounds=checked)
    density = chains.around_numpy(chains.Graph.of(model))._make_logp_func()
    unchecked = {p: stats.norm.logpdf(p, 0.5, 0.5) + 5 * np.log(p) for p in (0.7, 1.3)}
    assert density(np.array([0.7]))[0] == pytest.approx(unchecked[0.7])
    assert density(np.array([1.3]))[0] == pytest.approx(-np.inf if checked else unchecked[1.3])


@pytest.mark.slow
def test_an_edited_fast_model_keeps_to_its_parameters_ranges(fit):
    with bayes.model(fit) as model:
        pm.Bernoulli("heads", pm.Normal("p", 0.5, 0.5), observed=np.ones(5))
    p = bayes.sample(fit, model=model, draws=100, tune=100, chains=1, random_seed=0).posterior["p"]
    assert 0 < p.min() < p.max() <= 1


def test_a_start_is_found_where_few_points_are_allowed():
    settings, seed = chains.Settings(5, 5, 2, 0.8, False), np.random.SeedSequence(0)
    p = chains.run(coins((12,)), "fast", settings, 1, seed)[0].p
    assert 0 < p.min() < p.max() <= 1
    assert (p[0] != p[1]).all()


@pytest.fixture
def interrupt(monkeypatch):
    """Ctrl-C at the tenth call of a method of the likelihood."""

    def during(name):
        method, calls = getattr(fast.Marginal, name), itertools.count(1)

        def interrupted(*arguments):
            if next(calls) == 10:
                _thread.interrupt_main()
            return method(*arguments)

        monkeypatch.setattr(fast.Marginal, name, interrupted)

    # A job in the background starts with the signal ignored.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield during
    assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler


@pytest.mark.parametrize(("during", "tune"), [("with_gradients", 5000), ("simulate", 20)])
def test_ctrl_c_stops_the_chains_and_the_predictive_draws(fit, interrupt, during, tune):
    interrupt(during)
    with pytest.raises(KeyboardInterrupt):
        bayes.sample(fit, **SHORT | {"tune": tune}, include="prior_predictive", random_seed=0)


def test_an_interrupted_crosscheck_fails_and_writes_nothing(fit, interrupt, tmp_path, capsys):
    fit.save(path := tmp_path / "fit.nc")
    interrupt("with_gradients")
    assert main(["crosscheck", str(path), "--out", str(tmp_path / "out")]) == 130
    assert "Interrupted" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("terminal", "options", "shown"),
    [(True, {}, True), (False, {}, False), (True, {"progress": False}, False)],
)
def test_progress_is_shown_where_it_is_watched(fit, monkeypatch, capfd, terminal, options, shown):
    sample, bars = chains.nutpie.sample, []

    @wraps(sample)
    def noting(*arguments, **given):
        bars.append(given["progress_bar"])
        return sample(*arguments, **given)

    monkeypatch.setattr(chains.nutpie, "sample", noting)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr("geofpca.progress._DELAY", 0)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    bayes.sample(fit, draws=4, tune=4, chains=1, random_seed=0, **options)
    assert bars == [shown]
    said = capfd.readouterr().err
    assert ("Compiling" in said and "the draws" in said) if shown else not said


@pytest.mark.slow
def test_a_generator_is_a_seed_and_moves_on(fit):
    generator = np.random.default_rng(0)
    first, second, again = (
        bayes.sample(fit, **SHORT, random_seed=seed).posterior["eigenvalues"]
        for seed in (generator, generator, np.random.default_rng(0))
    )
    xr.testing.assert_equal(first, again)
    assert not first.equals(second)
    for seed in (-1, 0.5, "one"):
        with pytest.raises(geofpca.DataError, match="random_seed must be"):
            bayes.sample(fit, random_seed=seed)


@pytest.fixture(scope="module")
def four_chains(fit):
    with pytensor.config.change_flags(cxx=""):
        return bayes.sample(fit, draws=25, tune=40, chains=4, random_seed=0)


def test_one_chain_is_told_that_it_has_no_r_hat(fit, four_chains):
    names = "posterior", "log_likelihood", "sample_stats"
    one = compat.container({n: compat.group(four_chains, n).isel(chain=[0]) for n in names})
    comparison = bayes.compare(fit, one)
    assert comparison.verdict == "cannot tell"
    assert comparison.reason.startswith("R-hat compares chains, and there is only one.")
    assert "chains=4" in comparison.reason
    assert "bulk ESS is" in comparison.reason
    assert "nan" not in comparison.summary
    assert np.isfinite(bayes.compare(fit, four_chains).r_hat)


def test_the_limit_for_pareto_k_is_arvizs(fit, four_chains):
    comparison = bayes.compare(fit, four_chains)
    assert comparison.pareto_k_limit == pytest.approx(az.loo(four_chains).good_k) == 0.5
    high = int((comparison.pareto_k > 0.5).sum())
    assert f"Pareto k is above 0.5 for {high} subject" in comparison.summary
    comparison.pareto_k[:] = np.where(np.arange(30) < 3, 0.6, 0.4)
    (marked,), (label,) = bayes.plot(comparison).axes[-1].get_legend_handles_labels()
    assert (len(marked.get_xdata()), label) == (3, "k > 0.5")
