"""Against other programs: glmmTMB on bundled data, and the authors' data where they are at hand."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geofpca


def optimism(fit):
    return fit.cv_score + 2 * fit.log_likelihood


def load(frame, value):
    return geofpca.LongitudinalData.from_frame(frame, subject="id", time="time", value=value)


@pytest.fixture(scope="module")
def published(reference):
    return json.loads((reference / "reference.json").read_text())


@pytest.fixture(scope="module")
def counts(reference):
    frame = pd.read_csv(reference / "macs_cd4.csv")
    return load(frame[frame.duplicated("id", keep=False)], "cd4")


def test_glmmtmb_optimum(cd4):
    # From reference/glmmtmb.R, with glmmTMB 1.1.5.
    fit = geofpca.fit(cd4, n_basis=6, n_components=3, mean=lambda t: 36 - 3 * t, domain=(0, 6))
    assert fit.log_likelihood == pytest.approx(-6053.810525, abs=1e-4)
    assert fit.noise_variance == pytest.approx(22.287337, rel=1e-4)
    assert_allclose(fit.eigenvalues, [642.104, 89.2929, 20.5123], rtol=1e-3)


@pytest.mark.parametrize("name", ["easy", "practical"])
def test_authors_simulated_data(reference, published, name):
    expected = published["known_zero_mean"][name]
    data = load(pd.read_csv(reference / f"authors_{name}.csv"), "y")
    model = {key: expected[key] for key in ("n_basis", "n_components", "domain")}
    fit = geofpca.fit(data, mean=0, **model)
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-3)
    assert_allclose(fit.eigenvalues, expected["eigenvalues"], rtol=1e-4)
    assert optimism(fit) == pytest.approx(expected["optimism_exact"], rel=0.04)
    paper = geofpca.fit(data, mean=0, cv="paper", **model)
    assert optimism(paper) == pytest.approx(expected["optimism_paper"], rel=0.01)


def test_cd4_counts_at_the_papers_model(counts, published):
    fit = geofpca.fit(counts, n_basis=10, n_components=4, mean="local_linear")
    assert counts.n_subjects == 364
    assert fit.noise_variance == pytest.approx(38_000, rel=0.03)
    authors = published["r_fpca_0.2-1_local_linear_mean"]["macs_cd4"]
    assert_allclose(fit.eigenvalues, authors["eigenvalues"], rtol=0.1)


@pytest.mark.slow
def test_cd4_counts_on_the_papers_grid(counts):
    fit = geofpca.fit(
        counts, n_basis=[5, 10, 15, 20], n_components=range(2, 7), mean="local_linear"
    )
    assert fit.selection.converged.values.tolist() == [True] * 19
    assert fit.n_basis <= 10
