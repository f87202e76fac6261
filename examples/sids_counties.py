"""
Disease mapping
===============

Sudden infant deaths in North Carolina's 100 counties, from libpysal, as Poisson counts under the BYM2 model.

Small counties have noisy rates. The model lets them borrow from a covariate and from their neighbours, by as much as
the evidence supports. Expect the smoothed rates of 1974-78 to foretell those of 1979-84 better than the raw. The
covariate is strong in the first period, and yet it does not help to foretell the second.
"""

import argparse

import geopandas
import libpysal
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--figure", default="sids_counties.png")
args = parser.parse_args()

counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp")).set_index("NAME")
borders = ge.Graph.from_adjacency(libpysal.weights.Queen.from_dataframe(counties, use_index=True))
raw, later = (1000 * counties[f"SID{year}"] / counties[f"BIR{year}"] for year in (74, 79))

# The logarithm of a county's rate is a line in its share of non-white births, a smooth effect and one of its own.
X = np.column_stack([np.ones(100), counties["NWBIR74"] / counties["BIR74"]])


def bym2(terms, std, mixing):
    """`std` is that of the two effects together, and `mixing` is the smooth one's share of their variance."""
    smooth = ge.models.icar(borders, 1 / (std**2 * mixing), scaled=True)
    own = ge.models.iid(borders, std * np.sqrt(1 - mixing))
    return ge.models.stack({"trend": ge.models.flat(terms), "smooth": smooth, "own": own})


def log_prior(std, mixing):
    """A hundred counties say little of the mixing, so a weak prior keeps it off its bounds."""
    return stats.beta.logpdf(mixing, 2, 2)


def fitted(covariates):
    """The fit, and the mean and the standard deviation of each county's log rate."""
    H = {"trend": covariates, "smooth": np.eye(100), "own": np.eye(100)}
    deaths = ge.Observation.poisson(counties["SID74"], H, exposure=counties["BIR74"] / 1000)
    start, bounds = {"std": 0.3, "mixing": 0.5}, {"std": (0, None), "mixing": (0, 1)}
    found = ge.fit(lambda std, mixing: (bym2(covariates.shape[1], std, mixing), deaths), start, bounds, log_prior)
    return found, *found.posterior.predict(H)


found, log_rate, spread = fitted(X)
(_, slope), (_, error) = found.posterior.predict({"trend": np.eye(2)})
print(f"{found}\nThe covariate's coefficient is {slope:.2f} ± {error:.2f}.")

_, plain, plain_spread = fitted(X[:, :1])
smoothed = np.exp(log_rate + spread**2 / 2)
guesses = {"raw": raw, "smoothed": smoothed, "without the covariate": np.exp(plain + plain_spread**2 / 2)}
rmse = {name: np.sqrt(np.mean((guess - later) ** 2)) for name, guess in guesses.items()}
print("RMSE against the next period, in deaths per 1000 births:")
print(", ".join(f"{name} {value:.2f}" for name, value in rmse.items()))

figure, axes = plt.subplots(3, figsize=(7, 7), layout="constrained", sharex=True)
panels = {
    "Raw rates, 1974-78": (raw, "per 1000 births", raw.max()),
    "Smoothed rates": (smoothed, "per 1000 births", raw.max()),
    "The chance of a rate above 3": (stats.norm.sf(np.log(3), log_rate, spread), "probability", 1),
}
for ax, (title, (values, label, top)) in zip(axes, panels.items(), strict=True):
    ge.plot.field(borders, values, polygons=counties, label=label, vmin=0, vmax=top, cmap="OrRd", ax=ax)
    ax.set(title=title, xlabel="", ylabel="latitude", aspect=1.22)
axes[-1].set_xlabel("longitude")
figure.savefig(args.figure, dpi=200)
