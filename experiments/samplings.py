"""The paper's Table 1: what three samplings converge to when the states are observed."""

import numpy as np
import pandas as pd

import lemjax as lj
from experiments import common

PRESET = "equal-mean"


def run(quick: bool) -> common.Findings:
    model, chambers = common.MODELS[PRESET], 8 if quick else 100
    biased = lj.survivorship.retrospective_process(model)
    # A chamber's survivors share nearly all their ancestors, so each chamber gives one lineage.
    forests = lj.simulate(PRESET, design="chamber", end_time=300, replicates=chambers, seed=0)
    channels = lj.simulate(PRESET, design="mother-machine", roots=chambers, generations=1000)
    survivors = [lj.survivorship.sample(f, "retrospective", lineages=1) for f in forests]
    samples = {
        "chronological": ([channels], model.lifetime, model.transition),
        "retrospective": (survivors, biased.lifetime, biased.transition),
        "tree": (forests, biased.lifetime, model.transition),
    }
    figure, axes = common.panels(1, 3)
    rows, times = [], np.linspace(0.01, 3, 200)
    for (name, (parts, lifetime, transition)), ax in zip(samples.items(), axes, strict=True):
        laws = [lj.survivorship.empirical_laws(part, column="true_state") for part in parts]
        pairs = sum(law.pairs for law in laws)
        for state, color in enumerate((common.BLUE, common.RED)):
            cycles = np.concatenate([law.durations[state] for law in laws])
            rows.append(
                {"sampling": name, "state": state, "cycles": len(cycles)}
                | {"mean": cycles.mean(), "mean_theory": float(lifetime.mean[state])}
                | {"switching": pairs[state, 1 - state] / pairs[state].sum()}
                | {"switching_theory": float(transition[state, 1 - state])}
            )
            counts, edges = np.histogram(cycles, 50, (0, 3))
            ax.stairs(counts / len(cycles) / np.diff(edges), edges, fill=True, fc=color, alpha=0.35)
        for law, style, label in ((model.lifetime, "-", "π"), (biased.lifetime, "--", r"$\pi_B$")):
            curves = ax.plot(times, common.density(law, times), style, color="black", lw=1)
            curves[0].set_label(label)
        ax.set(title=name, xlabel="division time", ylabel="density")
    axes[0].legend(frameon=False)
    return common.Findings(figure, {"laws": pd.DataFrame(rows)})


if __name__ == "__main__":
    common.publish("samplings", run, **vars(common.parser(__doc__).parse_args()))
