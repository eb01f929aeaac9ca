"""Slow, readable twins of the engine, and random small inputs for them."""

import itertools

import jax
import numpy as np
import pandas as pd
from scipy import integrate, stats

import lemjax as lj


def random_forest(rng, cells, *, known_states=0, died=False, features=(), daughters=3):
    """Shuffled rows, several roots, up to three daughters, unknown births and ages of 0."""
    parent = np.full(cells, -1)
    for cell in range(1, cells):
        free = [mother for mother in range(cell) if (parent == mother).sum() < daughters]
        parent[cell] = rng.choice(free) if rng.random() < 0.85 else -1
    endings = ["divided", "censored", "censored"] + ["died"] * 2 * died
    fate = np.where(np.isin(np.arange(cells), parent), "divided", rng.choice(endings, cells))
    duration = rng.gamma(4, 0.4, cells)
    duration[rng.random(cells) < 0.15] = np.nan
    duration[(rng.random(cells) < 0.15) & (fate == "censored")] = 0
    order = rng.permutation(cells)
    table = {
        "cell": np.arange(cells),
        "parent": np.where(parent < 0, -1, np.argsort(order)[parent])[order],
        "duration": duration[order],
        "fate": fate[order],
    }
    if known_states:
        known = rng.integers(known_states, size=cells)
        table["known_state"] = np.where(rng.random(cells) < 0.2, known, np.nan)
    for name in features:
        table[name] = np.where(rng.random(cells) < 0.3, np.nan, rng.normal(size=cells))

    return lj.Forest.from_frame(pd.DataFrame(table))


def random_discrete(rng, states, family=lj.Gamma, *, coupled=False, death=False, features=()):
    mean = rng.uniform(0.8, 3, states)
    laws = {"transition": rng.dirichlet(np.ones(states), states)}
    if coupled:
        joint = rng.dirichlet(np.ones(states**2), states).reshape((states,) * 3)
        laws = {"joint": (joint + joint.swapaxes(1, 2)) / 2}
    return lj.Discrete(
        lifetime=family.from_moments(mean, mean * rng.uniform(0.2, 0.8, states)),
        root=rng.dirichlet(np.ones(states)),
        death_rate=rng.uniform(0.05, 0.5, states) if death else None,
        features={
            name: {"mean": rng.normal(size=states), "sd": rng.uniform(0.5, 2, states)}
            for name in features
        },
        **laws,
    )


def random_gaussian(rng, dims, *, coupled=False, features=()):
    def covariance():
        factor = 0.3 * rng.normal(size=(dims, dims))
        return factor @ factor.T

    return lj.Gaussian(
        A=rng.normal(size=(dims, dims)) * 0.6 / max(dims, 1) ** 0.5,
        C=rng.uniform(0.5, 1.5, dims),
        offset=rng.normal(0.4, 0.2),
        state_variance=rng.uniform(0.02, 0.2, dims),
        noise_variance=rng.uniform(0.02, 0.2),
        shared_covariance=covariance() if coupled else None,
        root_mean=0.3 * rng.normal(size=dims),
        root_covariance=covariance(),
        features={
            name: {
                "mean": rng.normal(),
                "sd": rng.uniform(0.5, 2),
                "loading": rng.normal(size=dims),
            }
            for name in features
        },
    )


def scipy_laws(lifetime):
    if isinstance(lifetime, lj.Gamma):
        return [
            stats.gamma(a, scale=1 / b) for a, b in zip(lifetime.shape, lifetime.rate, strict=True)
        ]
    if isinstance(lifetime, lj.LogNormal):
        return [
            stats.lognorm(s, scale=np.exp(m))
            for m, s in zip(lifetime.mu, lifetime.sigma, strict=True)
        ]
    return [stats.expon(scale=1 / rate) for rate in lifetime.rate]


def _laplace(law, rate):
    return integrate.quad(
        lambda t: law.pdf(t) * np.exp(-rate * t), 0, np.inf, epsabs=1e-13, epsrel=1e-13
    )[0]


def _evidence(model, forest, correction, rate):
    """The log contribution of each cell, in level order, and of one unlisted daughter."""
    laws = scipy_laws(model.lifetime)
    dies = model.death_rate is not None
    death = model.death_rate if dies else np.zeros(model.states)
    hazard = death + rate
    if correction in ("growth", "tilt"):
        laplace = np.array([_laplace(law, h) for law, h in zip(laws, hazard, strict=True)])
    removed = np.log((1 - laplace) * rate / hazard) if correction == "growth" else None
    evidence = np.zeros((len(forest), model.states))
    for cell, (time, fate) in enumerate(zip(forest.duration, forest.fate, strict=True)):
        timed, dead = not np.isnan(time), dies and fate == 2
        if fate == 0 and timed:
            evidence[cell] = np.array([law.logpdf(time) for law in laws]) - hazard * time
            evidence[cell] -= np.log(laplace) if correction == "tilt" else 0
        elif fate == 0 and correction == "growth" and forest.parent[cell] >= 0:
            evidence[cell] = np.log(laplace)
        elif fate != 0 and timed and (correction == "censoring" or dead):
            evidence[cell] = np.array([law.logsf(time) for law in laws]) - hazard * time
            evidence[cell] += np.log(death) if dead else 0
        elif fate != 0 and correction == "growth" and (timed or forest.parent[cell] >= 0):
            evidence[cell] = removed + (np.log(death / rate) if dead else 0)
        if forest.known_state[cell] >= 0:
            evidence[cell, np.arange(model.states) != forest.known_state[cell]] = -np.inf
    for name, law in (model.features.to_dict() if model.features else {}).items():
        values = forest.to_frame()[name].to_numpy()[forest.row, None]
        evidence += np.nan_to_num(stats.norm(law["mean"], law["sd"]).logpdf(values))
    return evidence, removed


def enumerate_states(model, forest, correction="censoring", rate=0.0):
    """The log-likelihood, posteriors, pair posteriors and a scorer, by listing every assignment."""
    evidence, removed = _evidence(model, forest, correction, rate)
    states = np.array(list(itertools.product(range(model.states), repeat=len(forest))))
    weight = np.ones(len(states))
    for cell in range(len(forest)):
        own, daughters = states[:, cell], states[:, forest.parent == cell].T
        weight *= model.root[own] if forest.parent[cell] < 0 else 1
        pair = model.transition[:, :, None] * model.transition[:, None]
        pair = pair if model.joint is None else model.joint
        if len(daughters) == 2:
            weight *= pair[own, daughters[0], daughters[1]]
        elif correction == "growth" and len(daughters) == 1:
            weight *= (pair @ np.exp(removed))[own, daughters[0]]
        elif correction == "growth" and len(daughters) == 0 and forest.fate[cell] == 0:
            weight *= (pair @ np.exp(removed) @ np.exp(removed))[own]
        else:
            weight *= model.transition[own, daughters].prod(0)
    with np.errstate(divide="ignore"):
        log_weight = np.log(weight) + evidence[np.arange(len(forest)), states].sum(1)
    total = np.logaddexp.reduce(log_weight)
    weight = np.exp(log_weight - total)
    indicator = np.eye(model.states)[states]
    pairs = np.einsum("n,ncx,ncy->cxy", weight, indicator[:, forest.parent], indicator)
    pairs[forest.parent < 0] = 0

    def regret(assignment):
        """How much less probable an assignment is than the best."""
        return (
            log_weight.max() - log_weight[(states == np.asarray(assignment)[forest.row]).all(1)][0]
        )

    marginal = np.einsum("n,ncx->cx", weight, indicator)
    return total, forest.in_row_order(marginal), forest.in_row_order(pairs), regret


def dense_prior(model, parent):
    """The mean and covariance of all cells' states, stacked. Mothers must come first."""
    cells, dims = len(parent), model.dims
    inherit = np.zeros((cells, cells))
    inherit[np.flatnonzero(parent >= 0), parent[parent >= 0]] = 1
    noise = np.kron(np.diag(parent >= 0), np.diag(model.state_variance))
    noise = noise + np.kron(np.diag(parent < 0), model.root_covariance)
    if model.shared_covariance is not None:
        noise = noise + np.kron(inherit @ inherit.T, model.shared_covariance)
    spread = np.linalg.inv(np.eye(cells * dims) - np.kron(inherit, model.A))
    return spread @ np.kron(parent < 0, model.root_mean), spread @ noise @ spread.T


def dense_gaussian(model, forest):
    """The log-likelihood under ``none``, and the posterior means and covariances."""
    cells, dims = len(forest), model.dims
    mean, covariance = dense_prior(model, forest.parent)
    log_time = np.log(np.where(forest.complete, forest.duration, np.nan))
    channels = [(log_time - model.offset, model.C, model.noise_variance)]
    for name, law in (model.features.to_dict() if model.features else {}).items():
        values = forest.to_frame()[name].to_numpy()[forest.row]
        channels.append((values - law["mean"], law["loading"], law["sd"] ** 2))
    values = np.concatenate([channel[0] for channel in channels])
    seen = ~np.isnan(values)
    design = np.concatenate([np.kron(np.eye(cells), channel[1]) for channel in channels])[seen]
    noise = np.repeat([channel[2] for channel in channels], cells)[seen]
    total = design @ covariance @ design.T + np.diag(noise)
    residual = values[seen] - design @ mean
    solved = np.linalg.solve(total, residual)
    value = -(residual @ solved + np.linalg.slogdet(2 * np.pi * total)[1]) / 2 - np.nansum(log_time)
    linked = covariance @ design.T
    after = (covariance - linked @ np.linalg.solve(total, linked.T)).reshape(
        cells, dims, cells, dims
    )
    return (
        value,
        forest.in_row_order((mean + linked @ solved).reshape(cells, dims)),
        forest.in_row_order(np.einsum("cicj->cij", after)),
    )


def directional_difference(function, point, direction, step=1e-5):
    """The slope of a function of a pytree along a direction, by central differences."""

    def at(size):
        return float(function(jax.tree.map(lambda x, d: x + size * d, point, direction)))

    return (8 * (at(step) - at(-step)) - at(2 * step) + at(-2 * step)) / (12 * step)
