"""The paper's continuous study: 1,000 starts on one tree, then 100 trees with 100 starts each."""

import numpy as np
import pandas as pd

import lemjax as lj
from experiments import common

TRUTH = lj.Gaussian(A=[[1, 1], [0, 1]], state_variance=0.01, noise_variance=0.01, root_mean=[1, 0])
OPTIONS = {"dims": 2, "offset": False, "correction": "none"}


def entries(model: lj.Gaussian) -> dict[str, float]:
    found = {f"A_{i}{j}": value for (i, j), value in np.ndenumerate(model.A)}
    found |= {f"state_variance_{i}": value for i, value in enumerate(model.state_variance)}
    found["noise_variance"] = model.noise_variance
    found |= {"trace": np.trace(model.A), "determinant": np.linalg.det(model.A)}
    return {name: float(value) for name, value in found.items()}


def run(quick: bool) -> common.Findings:
    trees = lj.simulate(TRUTH, generations=10, replicates=6 if quick else 100, seed=0)
    fits = lj.fit_many(trees, **OPTIONS, restarts=4 if quick else 100)
    one = fits[0] if quick else lj.fit(trees[0], **OPTIONS, restarts=1000)
    # The likelihood leaves one rotation of the state free, so entries mean nothing unaligned.
    model, *models = (lj.align(fit.model, TRUTH) for fit in (one, *fits))
    found, truth = pd.DataFrame(map(entries, models)), entries(TRUTH)
    table = pd.DataFrame({"truth": truth, "one_tree": entries(model), "median": found.median()})
    table = table.assign(low=found.quantile(0.05), high=found.quantile(0.95))

    figure, axes = common.panels(3, 4, height=2.4)
    for name, ax in zip(list(truth)[:7], axes.flat, strict=False):
        ax.hist(found[name], 25, color=common.BLUE)
        ax.axvline(truth[name], color=common.RED)
        ax.set(xlabel=name, ylabel="trees")
        ax.locator_params(nbins=5)
    axes[1, 3].hist([fit.reached for fit in fits], 25, color=common.GREY)
    axes[1, 3].set(xlabel="starts that reached the best fit", ylabel="trees")
    eigenvalues = np.concatenate([each.eigenvalues for each in models])
    for ax, part, value in zip(axes[2], ("real", "imag"), (1, 0), strict=False):
        ax.hist(getattr(eigenvalues, part), 25, color=common.BLUE)
        ax.axvline(value, color=common.RED)
        ax.set(xlabel=f"eigenvalues, {part} part", ylabel="count")

    hidden, rows = trees[0].to_frame()[["true_x_0", "true_x_1"]].to_numpy(), []
    inferred, ideal = (lj.posterior(m, trees[0], correction="none").mean for m in (model, TRUTH))
    for axis, ax in enumerate(axes[2, 2:]):
        ax.plot(hidden[:, axis], inferred[:, axis], ".", markersize=2, color=common.BLUE)
        ax.axline((0, 0), slope=1, color=common.RED, linewidth=0.8)
        ax.set(xlabel=f"true x_{axis}", ylabel=f"inferred x_{axis}")
        rmse = (np.sqrt(np.mean((x - hidden)[:, axis] ** 2)) for x in (inferred, ideal))
        correlation = np.corrcoef(hidden[:, axis], inferred[:, axis])[0, 1]
        rows.append((axis, correlation, *map(float, rmse)))
    search = {
        "one_tree_log_likelihood": one.log_likelihood,
        "one_tree_reached": one.reached,
        "trees_converged": sum(fit.status == "converged" for fit in fits),
        "median_eigenvalue_error": np.median(abs(eigenvalues - 1)),
    }
    tables = {
        "parameters": table.rename_axis("parameter").reset_index(),
        "states": pd.DataFrame(rows, columns=["component", "correlation", "rmse", "rmse_of_truth"]),
        "search": pd.DataFrame([search]),
    }
    return common.Findings(figure, tables)


if __name__ == "__main__":
    common.publish("continuous", run, **vars(common.parser(__doc__).parse_args()))
