"""Usage: python others.py PEER visits.csv M r. Prints JSON: seconds and covariance."""

import json
import sys
import time

import numpy as np
import pandas as pd

GRID = np.linspace(0, 1, 51)


def fdars(times, values, size, rank):
    from fdars import pace_fpca

    def fit():
        # It estimates neither a bandwidth nor the noise, so it is given a good one and the truth.
        data = pace_fpca.irreg_fdata_from_lists(times, values)
        return pace_fpca.pace_fpca(data, ncomp=rank, bandwidth=0.05, sigma2=1 / 16)

    return fit, lambda f: f["eigenfunctions"] * f["eigenvalues"] @ f["eigenfunctions"].T


def pflm(times, values, size, rank):
    from pflm.fpca import FunctionalPCA

    # It works on the grid of all distinct times, so they are rounded to make that grid small.
    own = [pd.Series(y).groupby(t.round(2)).mean() for t, y in zip(times, values, strict=True)]
    own = [series for series in own if len(series) > 1]
    times, values = [s.index.to_numpy() for s in own], [s.to_numpy() for s in own]

    def fit():
        return FunctionalPCA().fit(times, values, method_select_num_pcs=rank, reg_grid=GRID)

    return fit, lambda f: f.fpca_model_params_.fitted_covariance["reg"]


def scikit_fda(times, values, size, rank):
    from skfda import FDataIrregular
    from skfda.preprocessing.dim_reduction import FPCA
    from skfda.representation.basis import BSplineBasis
    from skfda.representation.conversion import EMMixedEffectsConverter

    def fit():
        starts = np.cumsum([0, *map(len, times[:-1])])
        data = FDataIrregular(starts, np.hstack(times), np.hstack(values), domain_range=(0, 1))
        curves = EMMixedEffectsConverter(BSplineBasis((0, 1), size)).fit_transform(data)
        return FPCA(rank).fit(curves)

    def covariance(f):
        functions = f.components_(GRID)[:, :, 0]
        return functions.T * f.explained_variance_ @ functions

    return fit, covariance


def main(peer, path, size, rank):
    groups = [own for _, own in pd.read_csv(path).groupby("subject")]
    columns = ([own[name].to_numpy() for own in groups] for name in ("time", "value"))
    peers = {"fdars": fdars, "pflm": pflm, "scikit-fda": scikit_fda}
    fit, covariance = peers[peer](*columns, int(size), int(rank))
    seconds = []
    while sum(seconds) < 3:
        began = time.perf_counter()
        result = fit()
        seconds.append(time.perf_counter() - began)
    print(
        json.dumps({"seconds": min(seconds), "covariance": np.ravel(covariance(result)).tolist()})
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
