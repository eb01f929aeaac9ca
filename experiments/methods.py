"""EM against the gradient optimiser, from the same starts, on 1,000 trees of each model."""

import time
from typing import Any

import numpy as np
import pandas as pd

import lemjax as lj
from experiments import common

AGREEMENT = 0.01
METHODS = {"em": common.BLUE, "gradient": common.RED}
STUDIES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "fast-slow": ({"end_time": 220}, {"states": 2, "correction": "censoring"}),
    "paper-continuous": (
        {"generations": 10},
        {"dims": 2, "offset": False, "correction": "none", "restarts": 4},
    ),
}
CASE_COLUMNS = ["tree", "gap", "lower", "status", "regained", "kind", "em", "gradient"]


def describe(model: lj.Discrete | lj.Gaussian) -> str:
    if isinstance(model, lj.Gaussian):
        return f"eigenvalues {model.eigenvalues.round(2)}, noise {model.noise_variance:.4f}"
    switching = model.transition[[0, 1], [1, 0]].round(2)
    return f"root {model.root.argmax()}, switching {switching}, means {model.mean.round(1)}"


def examine(tree: int, em: lj.Result, gradient: lj.Result, options: dict[str, Any]) -> tuple:
    """Let both methods go on from the lower fit. If neither climbs, it is a maximum of its own."""
    lower = min(em, gradient, key=lambda fit: fit.log_likelihood)
    onward = lj.fit(lower.forest, **options | {"restarts": 1}, init=lower.model, method="both")
    regained = onward.log_likelihood - lower.log_likelihood
    if regained > AGREEMENT:
        kind = "stopped short"
    elif "degenerate" in (em.status, gradient.status):
        kind = "degenerate maximum"
    else:
        kind = "another maximum"
    gap = em.log_likelihood - gradient.log_likelihood
    models = describe(em.model), describe(gradient.model)
    return tree, gap, lower.method, lower.status, regained, kind, *models


def run(quick: bool) -> common.Findings:
    figure, axes = common.panels(2, 2)
    rows, cases = [], {}
    for (preset, (design, options)), (left, right) in zip(STUDIES.items(), axes, strict=True):
        trees = lj.simulate(preset, **design, replicates=6 if quick else 1000, seed=0)
        # One step compiles the kernels, so that neither method's time includes that.
        lj.fit_many(trees, **options, method="both", max_steps=1)
        fits, seconds = {}, {}
        for method in METHODS:
            start = time.process_time()
            fits[method] = lj.fit_many(trees, **options, method=method)
            seconds[method] = time.process_time() - start
        tables = {method: found.to_frame() for method, found in fits.items()}
        gap = (tables["em"]["log_likelihood"] - tables["gradient"]["log_likelihood"]).to_numpy()
        for (method, table), sign in zip(tables.items(), (-1, 1), strict=True):
            statuses = ("converged", "degenerate", "max_steps", "decreased", "failed")
            rows.append(
                {"model": preset, "method": method, "trees": len(trees)}
                | {"agree": (abs(gap) <= AGREEMENT).sum(), "lower": (sign * gap > AGREEMENT).sum()}
                | {"median_steps": table["steps"].median(), "most_steps": table["steps"].max()}
                | {"cpu_seconds": seconds[method]}
                | {status: (table["status"] == status).sum() for status in statuses}
            )
            steps = np.geomspace(5, 2000, 50)
            right.hist(table["steps"], steps, histtype="step", color=METHODS[method], label=method)
        apart = np.flatnonzero(abs(gap) > AGREEMENT).tolist()
        examined = [examine(i, fits["em"][i], fits["gradient"][i], options) for i in apart]
        cases[preset] = pd.DataFrame(examined, columns=CASE_COLUMNS)
        left.hist(abs(gap).clip(1e-10, 1e3), np.geomspace(1e-10, 1e3, 53), color=common.GREY)
        left.axvline(AGREEMENT, color="black", linestyle=":")
        left.set(xscale="log", yscale="log", xlabel="gap in log-likelihood", ylabel="trees")
        left.set_title(preset)
        right.set(xscale="log", xlabel="steps of the best start", ylabel="trees")
        right.legend(frameon=False)
    tables = {"summary": pd.DataFrame(rows), "disagreements": common.stacked(cases, "model")}
    return common.Findings(figure, tables)


if __name__ == "__main__":
    common.publish("methods", run, **vars(common.parser(__doc__).parse_args()))
