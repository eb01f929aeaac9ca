"""The paper's Fig. 2: selection between states of equal mean, and what pruning discards."""

import numpy as np
import pandas as pd

import lemjax as lj
from experiments import common

PRESET = "equal-mean"


def kept_by_pruning(forest: lj.Forest) -> pd.Series:
    return forest.to_frame()["cell"].isin(lj.survivorship.prune(forest).to_frame()["cell"])


def run(quick: bool) -> common.Findings:
    tree = lj.simulate(PRESET, end_time=7, seed=0)
    colonies = lj.simulate(PRESET, end_time=common.END_TIME[PRESET], roots=100 if quick else 1000)
    cells, kept = colonies.to_frame(), kept_by_pruning(colonies)

    figure, axes = common.panels(2, 2, height=3.2)
    lj.plot.tree(tree, color="true_state", ax=axes[0, 0])
    fate = np.where(kept_by_pruning(tree), "kept by pruning", "discarded")
    lj.plot.tree(tree, color=fate, ax=axes[0, 1])
    times = np.linspace(0.01, 3, 200)
    laws = common.density(common.MODELS[PRESET].lifetime, times)
    clock = np.linspace(0, common.END_TIME[PRESET], 200)
    for state, (name, color) in enumerate((("variable", common.BLUE), ("regular", common.RED))):
        axes[1, 0].plot(times, laws[:, state], color=color, label=f"state {state}, {name}")
        births = np.sort(cells["birth"][cells["true_state"] == state])
        axes[1, 1].plot(clock, births.searchsorted(clock, "right") / colonies.trees, color=color)
    axes[1, 0].set(xlabel="division time", ylabel="density")
    axes[1, 0].legend(frameon=False)
    axes[1, 1].set(xlabel="time", ylabel="cells born, per founder")

    divided = cells["fate"] == "divided"
    parts = {"all cells": cells, "divided": cells[divided], "kept by pruning": cells[kept]}
    table = pd.DataFrame(
        {
            "sample": name,
            "cells": len(part),
            "share_of_cells": len(part) / len(cells),
            "variable_state": (part["true_state"] == 0).mean(),
            "mean_cycle": (part["end"] - part["birth"])[part["fate"] == "divided"].mean(),
        }
        for name, part in parts.items()
    )
    return common.Findings(figure, {"counts": table})


if __name__ == "__main__":
    common.publish("selection", run, **vars(common.parser(__doc__).parse_args()))
