"""1,000 fast/slow trees and 100 equal-mean trees: the true, naive and corrected laws."""

import numpy as np

import lemjax as lj
from experiments import common

REPLICATES = {"fast-slow": 1000, "equal-mean": 100}
LONGEST = {"fast-slow": 50, "equal-mean": 3}


def run(quick: bool) -> common.Findings:
    figure, axes = common.panels(2, 3)
    tables = {}
    for (preset, count), row in zip(REPLICATES.items(), axes, strict=True):
        truth, times = common.MODELS[preset], np.linspace(0.003, 1, 200) * LONGEST[preset]
        trees = lj.simulate(
            preset, end_time=common.END_TIME[preset], replicates=6 if quick else count, seed=0
        )
        for correction in ("none", "tilt", "censoring"):
            fits, color = common.fit_under(correction, trees), common.COLORS[correction]
            found = common.estimates(fits, preset)
            tables[preset, correction] = common.errors(found, preset)
            models = [lj.align(fit.model, truth) for fit in fits if fit.model is not None]
            laws = np.median([common.density(model.lifetime, times) for model in models], axis=0)
            row[0].plot(times, laws, color=color)[0].set_label(correction)
            for ax, name in zip(row[1:], ("mean_0", "switch_01"), strict=True):
                bins = np.linspace(*((0.6, 1.4) if name == "mean_0" else (0, 2.5)), 41)
                bins *= common.true_values(preset)[name]
                ax.hist(found[name].clip(*bins[[0, -1]]), bins, histtype="step", color=color)
                ax.axvline(common.true_values(preset)[name], color="black", linestyle=":")
        row[0].plot(times, common.density(truth.lifetime, times), "k:")[0].set_label("truth")
        row[0].set(title=preset, xlabel="division time", ylabel="median fitted density")
        row[1].set(xlabel="mean of state 0", ylabel="trees")
        row[2].set(xlabel="switching from state 0 to 1", ylabel="trees")
    axes[1, 0].legend(frameon=False)
    return common.Findings(figure, {"errors": common.stacked(tables, "model", "correction")})


if __name__ == "__main__":
    common.publish("replicates", run, **vars(common.parser(__doc__).parse_args()))
