"""The fast/slow model on a tree of about 500 cells, with and without known leaf states."""

import numpy as np
import pandas as pd

import lemjax as lj
from experiments import common

PRESET = "fast-slow"


def recovered(model: lj.Discrete, forest: lj.Forest) -> float:
    """The share of divided cells whose most probable state is the true one."""
    cells = forest.to_frame()
    right = np.argmax(lj.posterior(model, forest), axis=1) == cells["true_state"]
    return right[cells["fate"] == "divided"].mean()


def run(quick: bool) -> common.Findings:
    truth, rows = common.MODELS[PRESET], []
    design = {"end_time": 220 if quick else 200, "replicates": 3 if quick else 100, "seed": 0}
    figure, axes = common.panels(2, 4, height=3.4)
    for leaves, row in zip(("hidden", "known"), axes, strict=True):
        trees = lj.simulate(PRESET, **design, reveal_leaves=leaves == "known")
        fits = common.fit_under("censoring", trees)
        shares = np.array(
            [
                [recovered(model, tree) for model in (lj.align(fit.model, truth), truth)]
                for fit, tree in zip(fits, trees, strict=True)
            ]
        )
        sizes = np.array([len(tree) for tree in trees])
        shown = int(abs(sizes - 500).argmin())
        for name, part in (("the one drawn", [shown]), (f"mean of {len(trees)}", slice(None))):
            rows.append((name, leaves, sizes[part].mean(), *shares[part].mean(0)))
        lj.plot.tree(trees[shown], color="true_state", ax=row[0])
        lj.plot.tree(fits[shown], ax=row[1])
        lj.plot.trace(fits[shown], ax=row[2])
        lj.plot.lifetimes(fits[shown], ax=row[3])
        row[0].set_ylabel("true states")
        row[1].set_ylabel(f"inferred, leaves {leaves}")
    columns = ["tree", "leaves", "cells", "recovered_by_fit", "recovered_by_truth"]
    return common.Findings(figure, {"recovered": pd.DataFrame(rows, columns=columns)})


if __name__ == "__main__":
    common.publish("one_tree", run, **vars(common.parser(__doc__).parse_args()))
