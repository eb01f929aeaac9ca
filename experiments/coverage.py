"""How often each method's 95% intervals hold the truth, by the size of the data.

It takes about an hour of CPU time, so ``python -m experiments`` leaves it out. Run it with
``python -m experiments.coverage``. Intervals are saved as they come, and the same command resumes.
"""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

import lemjax as lj
from experiments import common
from lemjax.fitting.result_file import estimates

TRUTHS = {
    "fast-slow": (common.MODELS["fast-slow"], 122),
    "rare-slow": (
        lj.Discrete(
            transition=[[0.95, 0.05], [0.2, 0.8]], lifetime=lj.Gamma(shape=[60, 12], rate=[3, 0.3])
        ),
        118,
    ),
    "equal-mean": (common.MODELS["equal-mean"], 4.5),
    "alternating": (
        lj.Discrete(
            transition=[[0.15, 0.85], [0.6, 0.4]], lifetime=lj.Gamma(shape=[150, 6], rate=[15, 0.3])
        ),
        75,
    ),
    "continuous": (
        lj.Gaussian(
            A=0.7,
            state_variance=0.02,
            noise_variance=0.02,
            offset=3.0,
            root_mean=0.15,
            root_covariance=0.02,
        ),
        108,
    ),
}
"""Each model, and the time at which one founder's colony has about 50 cells."""
CELLS_PER_TREE, SIZES = 50, (200, 700, 2000)
METHODS = ("information", "bayes", "trees", "model")
BOOTSTRAPPED = ("fast-slow", "continuous")
BATCH = 10
_CASE = ["method", "cells", "truth"]


def fits(truth: str, cells: int, batch: int, count: int) -> Sequence[lj.Result]:
    model, end_time = TRUTHS[truth]
    roots = cells // CELLS_PER_TREE
    seed = 1000 * (cells + list(TRUTHS).index(truth)) + batch
    forests = lj.simulate(model, end_time=end_time, roots=roots, replicates=count, seed=seed)
    return lj.fit_many(forests, **({"dims": 1} if truth == "continuous" else {"states": 2}))


def rows(fit: lj.Result, truth: str, method: str, seed: int) -> Iterator[dict[str, Any]]:
    """One for each entry that is not a constant."""
    model = TRUTHS[truth][0]
    values = estimates(lj.align(model, fit.model)) | {"growth_rate": lj.growth_rate(model)}
    fitted = estimates(fit.model) | {"growth_rate": fit.growth_rate}
    replicates = 39 if method == "model" else 199
    found = lj.intervals(fit, method=method, replicates=replicates, seed=seed)
    warned = any("--bayes" in message or "no intervals" in message for message in found.warnings)
    for name, bounds in found.intervals.items():
        for index in np.ndindex(bounds["low"].shape):
            if name != "eigenvalues" or index[1] == 0:
                yield {
                    "quantity": "_".join([name, *map(str, index)]),
                    "value": np.asarray(values[name])[index],
                    "estimate": np.asarray(fitted[name], float)[index],
                    "low": bounds["low"][index],
                    "high": bounds["high"][index],
                    "warned": warned,
                }


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Coverage among the intervals that were given: over all quantities, and of the worst one."""
    table = table.assign(width=table["high"] - table["low"])
    table["covers"] = table["value"].between(table["low"], table["high"]).where(table["width"] >= 0)
    table["covers"] = table["covers"].astype(float)
    information = table[table["method"] == "information"]
    unwarned = information[~information["warned"]].assign(method="information, unwarned")
    table, keys = pd.concat([table, unwarned]), ["cells", "truth", "set", "quantity"]
    table = table.merge(information[[*keys, "width"]], "left", keys, suffixes=("", "_information"))
    table["ratio"] = table["width"] / table["width_information"]
    each = table.groupby([*_CASE, "quantity"]).agg({"covers": "mean", "ratio": "median"})
    cases = table.groupby(_CASE)
    columns = {
        "sets": cases["set"].nunique(),
        "warned": cases["warned"].mean(),
        "given": cases["covers"].count() / cases.size(),
        "coverage": cases["covers"].mean(),
        "least": each["covers"].groupby(_CASE).min(),
        "worst": each["covers"].dropna().groupby(_CASE).idxmin().str[-1],
        "widest": each["ratio"].groupby(_CASE).max(),
    }
    return pd.DataFrame(columns).reset_index()


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    flags = common.parser(__doc__)
    flags.add_argument("--sets", type=int, default=100, help="the data sets of each case")
    flags.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    flags.add_argument("--truths", nargs="+", choices=TRUTHS, default=TRUTHS)
    flags.add_argument("--cells", nargs="+", type=int, default=SIZES)
    given = flags.parse_args(arguments)
    batches, count = (1, 2) if given.quick else (given.sets // BATCH, BATCH)
    given.out.mkdir(parents=True, exist_ok=True)
    path, done = given.out / f"coverage-{'quick' if given.quick else 'intervals'}.csv", set()
    if path.exists():
        done = set(pd.read_csv(path)[[*_CASE, "set"]].itertuples(index=False, name=None))
    for batch, truth, cells in itertools.product(range(batches), given.truths, given.cells):
        methods = [
            method
            for method in given.methods
            if (method, cells, truth, batch * BATCH) not in done
            and (method in METHODS[:2] or truth in BOOTSTRAPPED)
            and (method != "trees" or cells >= 10 * CELLS_PER_TREE)
        ]
        if not methods:
            continue
        with jax.enable_x64(), warnings.catch_warnings():
            warnings.simplefilter("ignore", lj.DataWarning)
            found = pd.DataFrame(
                {"method": method, "cells": cells, "truth": truth, "set": number} | row
                for number, fit in enumerate(fits(truth, cells, batch, count), batch * BATCH)
                for method in methods
                for row in rows(fit, truth, method, number)
            )
        found.to_csv(path, mode="a", header=not path.exists(), index=False)
    table = summary(pd.read_csv(path))
    print(table.round(3).to_string(index=False))
    return table


if __name__ == "__main__":
    main()
