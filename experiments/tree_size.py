"""Bias and error of every correction, and of pruning, against the number of cells."""

import numpy as np

import lemjax as lj
from experiments import common

REPLICATES = {1: 64, 4: 24, 16: 8}
"""For each number of founders."""


def run(quick: bool) -> common.Findings:
    presets, tables = ["fast-slow"] if quick else list(common.MODELS), {}
    for preset in presets:
        for roots, count in ({1: 6} if quick else REPLICATES).items():
            forests = lj.simulate(
                preset, end_time=common.END_TIME[preset], roots=roots, replicates=count, seed=roots
            )
            cells = round(np.mean([len(forest) for forest in forests]))
            for correction in common.CORRECTIONS:
                fits = common.fit_under(correction, forests, lineages=100 * roots, restarts=4)
                found = common.estimates(fits, preset)
                tables[preset, correction, cells] = common.errors(found, preset)
    table = common.stacked(tables, "model", "correction", "cells")

    figure, axes = common.panels(2, 4)
    shown = [
        (name, measure) for name in ("switch_01", "growth_rate") for measure in ("bias", "rmse")
    ]
    for preset, row in zip(presets, axes, strict=False):
        for ax, (name, measure) in zip(row, shown, strict=True):
            part = table[(table["model"] == preset) & (table["quantity"] == name)]
            for correction, line in part.groupby("correction", sort=False):
                spread = line["bias_se"] if measure == "bias" else None
                style = {"color": common.COLORS[correction], "label": correction, "marker": "."}
                ax.errorbar(line["cells"], line[measure], spread, **style)
            ax.axhline(0, color="black", linewidth=0.6)
            ax.set(title=f"{preset}: {name}", xscale="log", xlabel="cells", ylabel=measure)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return common.Findings(figure, {"errors": table})


if __name__ == "__main__":
    common.publish("tree_size", run, **vars(common.parser(__doc__).parse_args()))
