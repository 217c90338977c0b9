import pickle

import helpers
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geofpca

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from geofpca.sklearn import FunctionalPCA, by_subject


def test_scores_feed_a_regression_with_cv_over_subjects():
    data, truth = geofpca.simulate(eigenvalues=[2, 1, 0.1], seed=0)
    pipeline = make_pipeline(FunctionalPCA(n_basis=5), LinearRegression())
    search = GridSearchCV(
        pipeline, {"functionalpca__n_components": [1, 3]}, cv=3, error_score="raise"
    )
    search.fit(by_subject(data), truth.scores.values[:, 1])
    assert search.best_params_ == {"functionalpca__n_components": 3}
    assert search.best_score_ > 0.8


def test_rows_keep_their_order_and_labels(cd4, cd4_fit):
    X, rows = by_subject(cd4), [200, 3, 3, 50]
    transformer = FunctionalPCA(3, n_basis=5).set_output(transform="pandas").fit(X)
    scores = transformer.transform(X.iloc[rows])
    assert_allclose(scores, cd4_fit.scores().estimate[rows])
    assert scores.index.equals(cd4.subjects[rows])
    both = make_column_transformer(
        (FunctionalPCA(n_basis=4), ["times", "values"]), ("passthrough", ["age"])
    )
    assert np.isfinite(both.fit(X.iloc[:30]).transform(X)).all()
    with pytest.raises(geofpca.DataError, match="by_subject"):
        transformer.transform(np.ones((3, 3)))


@pytest.mark.filterwarnings("ignore:Fewer than 10 subjects")
def test_the_domain_survives_joins_and_unused_columns_are_ignored(cd4):
    X = by_subject(cd4)
    notes = pd.DataFrame({"seen": pd.Timestamp("2020-01-01"), "tags": [[1]] * len(X)}, X.index)
    early = [times.max() < 3 for times in X.times]
    expected = FunctionalPCA(n_basis=2).fit(X[early]).transform(X)
    for table in (X.join(notes), X.merge(notes, on=X.index.values), pd.concat([X, notes], axis=1)):
        table = pickle.loads(pickle.dumps(table))
        assert_allclose(FunctionalPCA(n_basis=2).fit(table[early]).transform(table), expected)


def test_visits_outside_the_training_range(cd4):
    X = by_subject(cd4)
    model = FunctionalPCA(n_basis=2).fit(X)
    late = pd.DataFrame({"times": [[1, 5.9], [1, 6], [1, 12]], "values": [[30, 20]] * 3})
    assert_allclose(*model.transform(late[:2]))
    with pytest.warns(geofpca.DataWarning, match="1 visit from well outside"):
        model.transform(late)


@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_estimator_tags_renamed",
        "check_valid_tag_types",
        "check_mixin_order",
        "check_no_attributes_set_in_init",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_transformers_unfitted",
        "check_get_feature_names_out_error",
    ],
)
def test_conventions_that_need_no_matrix_of_numbers(check):
    getattr(estimator_checks, check)("FunctionalPCA", FunctionalPCA())


def test_conventions_of_a_fitted_estimator(cd4):
    X, model = by_subject(cd4), FunctionalPCA(n_basis=4, options={"constant_effects": "age"})
    parameters, scores = model.get_params(), model.fit_transform(X)
    assert model.get_params() == parameters
    assert (model.n_features_in_, list(model.feature_names_in_)) == (5, list(X))
    assert list(model.get_feature_names_out()) == ["functionalpca0", "functionalpca1"]
    assert_allclose(pickle.loads(pickle.dumps(model)).transform(X[::-1])[::-1], scores)
    assert_allclose(clone(model).fit(X).transform(X[:1]), scores[:1])
    with pytest.raises(geofpca.DataError, match="'age' holds nan"):
        model.transform(X.assign(age=np.nan))


def test_several_outcomes():
    data = geofpca.LongitudinalData.from_frame(helpers.two_outcomes(), outcome="outcome")
    X = by_subject(data)
    model = FunctionalPCA(2, n_basis=3).fit(X)
    expected = geofpca.fit(data, n_basis=3, n_components=2).scores().estimate.values
    assert_allclose(model.transform(X), expected)
    lacking = np.flatnonzero([set(own) == {"a"} for own in X.outcomes])
    assert_allclose(model.transform(X.iloc[lacking]), expected[lacking])


@pytest.mark.parametrize(
    "given", [{"n_basis": 5}, {"n_components": 1}, {"penalty": 0.1}, {"domain": (0, 1)}], ids=str
)
def test_a_parameter_among_the_options_is_shown_its_place(given):
    X = by_subject(helpers.sample())
    with pytest.raises(geofpca.DataError, match="Take it out of options") as caught:
        FunctionalPCA(options=given).fit(X)
    advised = eval(str(caught.value).partition("and write ")[2].removesuffix("."))
    assert advised.get_params() == FunctionalPCA(**given).get_params()
    scores = advised.set_params(n_basis=5).fit_transform(X)
    assert scores.shape == (len(X), advised.n_components)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nosie": "serial"}, "'nosie'. Use one of .*'noise'"),
        ({"data": 1}, "'data'"),
        ("em", "dict"),
    ],
)
def test_options_that_fit_does_not_take(options, cause):
    with pytest.raises(geofpca.DataError, match=cause):
        FunctionalPCA(options=options).fit(by_subject(helpers.sample()))
