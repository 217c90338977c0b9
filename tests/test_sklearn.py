import numpy as np
import pytest
from numpy.testing import assert_allclose

import geofpca

pytest.importorskip("sklearn")

from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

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
