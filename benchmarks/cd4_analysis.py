"""The CD4 analysis of Peng and Paul: the CV table, each method's estimates, and the figure."""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from runner import show

import geofpca

METHODS = {
    "Newton": {},
    "New.loc": {"start": "local_linear"},
    "EM": {"method": "em"},
    "smoother": {"method": "local_linear", "n_basis": None},
}


def figure(fits, path):
    fit = fits["Newton"]
    panels, axes = plt.subplots(2, 2, figsize=(9, 6.5), sharex=True, layout="constrained")
    (counts, newton), (smoother, second) = axes
    counts.plot(fit.data.times, fit.data.values, ".", color="0.75", markersize=2)
    mean = fit.mean()
    counts.plot(mean.time, mean, color="black")
    counts.set(title=f"Mean, bandwidth {fit.bandwidth:.2f} years", ylabel="CD4 count")
    for ax, name in ((newton, "Newton"), (smoother, "smoother")):
        curves = zip(fits[name].eigenfunctions(), ("-", "--", "-.", ":"), strict=True)
        for k, (curve, style) in enumerate(curves):
            ax.plot(curve.time, curve, style, label=f"ψ{k + 1}")
        ax.set(title=f"Eigenfunctions: {name}")
    smoother.legend(ncols=4, loc="upper center", columnspacing=1)
    for label, curve in (("mean", mean), ("ψ2", fit.eigenfunctions().sel(component=2))):
        curve = (curve - curve.mean()) / curve.std()
        second.plot(
            curve.time, curve * np.sign(curve[0]), "-" if label == "mean" else "--", label=label
        )
    second.set(title="The mean and ψ2, standardised")
    second.legend()
    panels.supxlabel("Years since seroconversion")
    panels.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="a CSV file with the columns id, time and cd4")
    parser.add_argument("--figure", default="cd4.png")
    args = parser.parse_args()
    frame = pd.read_csv(args.file)
    frame = frame[frame.duplicated("id", keep=False)]  # the paper drops men with one visit
    data = geofpca.LongitudinalData.from_frame(frame, subject="id", value="cd4")

    chosen = geofpca.fit(
        data, n_basis=[5, 10, 15, 20], n_components=range(2, 7), mean="local_linear"
    )
    print(chosen)
    table = (chosen.selection.cv_score - chosen.cv_score).unstack().to_pandas()
    show("CV score above the best, by M and r", table.round(1).astype(object))

    model = {"n_basis": 10, "n_components": 4, "mean": "local_linear"}
    with warnings.catch_warnings(action="always"):
        fits = {name: geofpca.fit(data, **model | options) for name, options in METHODS.items()}
    rows = {
        name: [f"{x:,.0f}" for x in (fit.noise_variance, *fit.eigenvalues.values)]
        + [f"{fit.log_likelihood:.2f}"]
        for name, fit in fits.items()
    }
    names = ["σ²", "λ1", "λ2", "λ3", "λ4", "log-likelihood"]
    show("Estimates at M = 10, r = 4", pd.DataFrame(rows, names).T.rename_axis("method"))
    figure(fits, args.figure)


if __name__ == "__main__":
    main()
