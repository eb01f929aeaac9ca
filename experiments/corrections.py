"""The bias that each correction leaves with hidden states, on more than 300,000 cells."""

import pandas as pd

import lemjax as lj
from experiments import common

CHAMBER_TIME = {"fast-slow": 54_000, "equal-mean": 2200}
LINEAGES = {"colony": 30_000, "chamber": 8}


def record(preset: str, design: str, quick: bool) -> lj.Forest:
    if design == "chamber":
        return lj.simulate(preset, design=design, end_time=CHAMBER_TIME[preset], seed=0)
    return lj.simulate(preset, end_time=common.END_TIME[preset], roots=1 if quick else 450, seed=0)


def run(quick: bool) -> common.Findings:
    tables = {}
    for design in ["colony"] if quick else LINEAGES:
        forests = [record(preset, design, quick) for preset in common.MODELS]
        for correction in common.CORRECTIONS:
            # A chamber flushes cells from early on, which leaves nothing to prune to.
            if (design, correction) == ("chamber", "pruned"):
                continue
            lineages = 100 if quick else LINEAGES[design]
            fits = common.fit_under(correction, forests, lineages, restarts=4 if quick else 2)
            for preset, fit in zip(common.MODELS, fits, strict=True):
                found, truth = common.estimates([fit], preset), common.true_values(preset)
                for name, value in truth.items():
                    scale = 1 if name.startswith("switch") else 100 / value
                    found[name] = (found[name] - value) * scale
                tables[preset, design, correction] = found
    table = common.stacked(tables, "model", "design", "correction")
    percent = {name: f"{name}_percent" for name in common.QUANTITIES[2:]}
    table = table.rename(columns=percent).sort_values("model", ascending=False, kind="stable")

    figure, axes = common.panels(2, 3)
    names = ("switch_01", "mean_0_percent", "growth_rate_percent")
    for preset, row in zip(common.MODELS, axes, strict=True):
        for name, ax in zip(names, row, strict=True):
            part: pd.DataFrame = table[table["model"] == preset]
            bars = part.pivot(index="correction", columns="design", values=name)
            bars.loc[list(common.CORRECTIONS[::-1])].plot.barh(
                ax=ax, color=[common.BLUE, common.ORANGE], legend=ax is axes[0, 0]
            )
            ax.axvline(0, color="black", linewidth=0.6)
            ax.set(title=preset, xlabel=f"error of {name}", ylabel="")
    return common.Findings(figure, {"errors": table})


if __name__ == "__main__":
    common.publish("corrections", run, **vars(common.parser(__doc__).parse_args()))
