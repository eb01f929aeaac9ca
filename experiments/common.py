"""What the experiments share: their command line, their output, and scoring against the truth."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lemjax as lj

BLUE, RED, GREEN, PINK, ORANGE, GREY = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#8c8c8c",
)
MODELS = {
    "fast-slow": lj.Discrete(
        transition=[[0.7, 0.3], [0.3, 0.7]], lifetime=lj.Gamma(shape=[20, 30], rate=[1, 1])
    ),
    "equal-mean": lj.Discrete(
        transition=[[0.9, 0.1], [0.1, 0.9]], lifetime=lj.Gamma(shape=[2, 30], rate=[2, 30])
    ),
}
END_TIME = {"fast-slow": 220, "equal-mean": 8.5}
"""When one founder's colony has about 900 cells."""
CORRECTIONS = ("censoring", "growth", "tilt", "retrospective", "none", "pruned")
"""``pruned`` is no option of ``fit``: it cuts the trees at one generation and fits ``none``."""
COLORS = dict(zip(CORRECTIONS, (BLUE, GREEN, ORANGE, PINK, RED, GREY), strict=True))
QUANTITIES = ["switch_01", "switch_10", "mean_0", "mean_1", "growth_rate"]


class Findings(NamedTuple):
    figure: Figure
    tables: dict[str, pd.DataFrame]


def panels(rows: int, columns: int, height: float = 2.9) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.7 * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def fit_under(
    correction: str, forests: Iterable[lj.Forest], lineages: int | None = None, **options: Any
) -> list[lj.Result]:
    """Fit two hidden states to the part of each forest that this correction is meant for."""
    if correction == "pruned":
        correction, forests = "none", map(lj.survivorship.prune, forests)
    elif correction == "retrospective":
        forests = (lj.survivorship.sample(f, correction, lineages=lineages) for f in forests)
    return list(lj.fit_many(forests, states=2, correction=correction, **options))


def quantities(model: lj.Discrete, growth_rate: Any) -> dict[str, float]:
    values = (model.transition[0, 1], model.transition[1, 0], *model.mean, growth_rate or np.nan)
    return dict(zip(QUANTITIES, map(float, values), strict=True))


def true_values(preset: str) -> dict[str, float]:
    return quantities(MODELS[preset], lj.growth_rate(MODELS[preset]))


def estimates(fits: Iterable[lj.Result], preset: str) -> pd.DataFrame:
    """One row for each fit that gave a model, with its states matched to the true ones."""
    return pd.DataFrame(
        quantities(lj.align(fit.model, MODELS[preset]), fit.growth_rate)
        | {"cells": fit.cells, "converged": fit.status == "converged"}
        for fit in fits
        if fit.model is not None
    )


def errors(found: pd.DataFrame, preset: str) -> pd.DataFrame:
    """The bias, its standard error and the root mean square error, one row for each quantity."""
    truth = pd.Series(true_values(preset))
    error = found[QUANTITIES] - truth
    columns = {"truth": truth, "bias": error.mean(), "bias_se": error.sem()}
    columns |= {"median_bias": error.median(), "rmse": np.sqrt((error**2).mean())}
    counts = {"fits": len(found), "converged": found["converged"].sum()}
    table = pd.DataFrame(columns | counts | {"cells_fitted": found["cells"].mean()})
    return table.rename_axis("quantity").reset_index()


def density(lifetime: lj.Lifetime, times: np.ndarray) -> np.ndarray:
    """One column for each state."""
    return np.exp(lifetime.log_density(times[:, None]))


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="a small run that tests the script")
    flags.add_argument(
        "--out", type=Path, default=Path(__file__).parent / "results", help="the output folder"
    )
    return flags


def publish(name: str, run: Callable[..., Findings], out: Path, **options: Any) -> None:
    """Run an experiment, write its figure and tables under its name, and print the tables."""
    out.mkdir(parents=True, exist_ok=True)
    with jax.enable_x64(), warnings.catch_warnings():
        # The experiments apply unsuitable corrections on purpose, and tabulate the statuses.
        warnings.simplefilter("ignore", lj.DataWarning)
        figure, tables = run(**options)
    figure.savefig(out / f"{name}.png", dpi=90)
    for label, table in tables.items():
        path = out / f"{name}-{label}.csv"
        table.to_csv(path, index=False)
        print(f"\n{path}\n{table.to_string(index=False, float_format='{:.5g}'.format)}", flush=True)


def stacked(tables: Mapping[Any, pd.DataFrame], *names: str) -> pd.DataFrame:
    """One table, with the keys in leading columns of these names."""
    return pd.concat(tables, names=names).reset_index(list(names)).reset_index(drop=True)
