"""Coordinates, starts and diagnosis for fits of the discrete model."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lemjax.fitting import discrete_step, starts
from lemjax.fitting.space import (
    Diagnosis,
    Evaluation,
    Parts,
    Point,
    Scales,
    Space,
    floored_features,
    signed_root,
)
from lemjax.models import observations as kinds
from lemjax.models.discrete import Discrete
from lemjax.models.discrete_evidence import apparent_laws
from lemjax.models.features import Features
from lemjax.models.identification import permute
from lemjax.models.lifetimes import Exponential, Gamma, Lifetime, LogNormal
from lemjax.models.observations import Data
from lemjax.models.semirings import LOG, SCALED
from lemjax.models.values import assemble, namespace, replace

if TYPE_CHECKING:
    from lemjax.fitting.problem import Problem


def field_names(family: type[Lifetime]) -> list[str]:
    return [field.name for field in dataclasses.fields(family)]


def to_log_fields(lifetime: Lifetime) -> Any:
    xp = namespace(lifetime)
    values = {name: getattr(lifetime, name) for name in field_names(type(lifetime))}
    return xp.stack(
        [v if name in lifetime.real_fields else xp.log(v) for name, v in values.items()]
    )


def from_log_fields(family: type[Lifetime], position: Any) -> Lifetime:
    xp, rows = namespace(position), zip(field_names(family), position, strict=True)
    return assemble(family, **{n: v if n in family.real_fields else xp.exp(v) for n, v in rows})


def _least_probability(dtype: Any) -> float:
    """The floor under fitted probabilities. It keeps the scaled passes from underflowing."""
    return 1e-12 if dtype == np.float64 else 1e-6


@dataclass(frozen=True, kw_only=True)
class DiscreteSpace(Space):
    states: int
    family: type[Lifetime]
    inherited: bool = True
    """False ties the rows of the transition matrix together."""

    @property
    def _by_moments(self) -> bool:
        """Whether a lifetime's coordinates are its mean and spread, which carry the floor."""
        fields_fixed = set(field_names(self.family)) & set(dict(self.fixed))
        return self.family in discrete_step.CLOSED_FORM and not fields_fixed

    def model_shapes(self) -> dict[str, tuple[int, ...]]:
        k, f = self.states, len(self.features)
        links = (k if self.inherited else 1, *(k,) * (1 + self.coupled))
        shapes = {"links": links, "root": (k,), "lifetime": (len(field_names(self.family)), k)}
        shapes |= {"death_rate": (k,)} if self.death else {}
        return shapes | ({"feature_mean": (f, k), "feature_sd": (f, k)} if f else {})

    def blocks(self) -> tuple[tuple[int, ...], ...]:
        used = (kinds.NOTHING, *kinds.kinds_under(self.correction, self.death))
        groups = (
            (kinds.NOTHING, kinds.REMOVED, kinds.DEAD_SOMETIME, kinds.DIVIDED_SOMETIME),
            (kinds.COMPLETE,),
            (kinds.SURVIVED, kinds.DEAD),
        )
        blocks = (tuple(kind for kind in group if kind in used) for group in groups)
        return tuple(block for block in blocks if block)

    def merges_rows(self) -> bool:
        return not self.features

    def floats_per_slot(self) -> int:
        return self.states * (9 + 3 * len(self.features)) + 2

    def _held_links(self) -> np.ndarray:
        held = self.held("transition", (self.states,) * 2)
        if self.coupled:
            held = np.where((held == 0)[:, :, None] | (held == 0)[:, None], 0, np.nan)
        return held if self.inherited else held[:1]

    def free(self) -> np.ndarray:
        parts = self.split(super().free())
        names = ["mean", "sd"] if self._by_moments else field_names(self.family)
        held = [self.held(name, (self.states,)) for name in names[: len(parts["lifetime"])]]
        return self.join(
            parts | {"links": np.isnan(self._held_links()), "lifetime": np.isnan(held)}
        )

    def _lifetime(self, position: Any, scales: Scales) -> Lifetime:
        if not self._by_moments:
            lifetime = from_log_fields(self.family, position)
            names = field_names(self.family)
            return replace(lifetime, **{n: self.hold(n, getattr(lifetime, n)) for n in names})
        xp = namespace(position)
        mean = self.hold("mean", xp.exp(position[0] + scales.centre))
        if self.family is Exponential:
            return assemble(Exponential, rate=1 / mean)
        relative = (scales.floor / mean) ** 2 + position[1] ** 2
        if self.family is Gamma:
            return assemble(Gamma, shape=1 / relative, rate=1 / (relative * mean))
        variance = xp.log1p(relative)
        return assemble(LogNormal, mu=xp.log(mean) - variance / 2, sigma=xp.sqrt(variance))

    def unpack(self, theta: Any, scales: Scales) -> Point:
        parts, xp, k = self.split(theta), namespace(theta), self.states
        links = parts["links"]
        if self.coupled:
            links = (links + links.swapaxes(1, 2)) / 2
        links = _law(links, self._held_links(), tuple(range(1, links.ndim - 1)))
        links = xp.broadcast_to(links, (k, *links.shape[1:]))
        death_rate, features = None, None
        if self.death:
            death_rate = (parts["death_rate"] ** 2 + 1e-12) * xp.exp(-scales.centre)
            death_rate = self.hold("death_rate", death_rate)
        if self.features:
            size, floor = scales.feature_sd[:, None], scales.feature_floor[:, None]
            mean = scales.feature_mean[:, None] + size * parts["feature_mean"]
            features = Features(self.features, mean, xp.hypot(floor, size * parts["feature_sd"]))
        model = assemble(
            Discrete,
            transition=links.sum(2) if self.coupled else links,
            joint=links if self.coupled else None,
            root=_law(parts["root"], self.held("root", (k,)), (0,)),
            lifetime=self._lifetime(parts["lifetime"], scales),
            death_rate=death_rate,
            features=features,
        )
        return Point(model, self.unpack_rate(theta, scales))

    def pack(self, point: Point, scales: Scales, like: Any = None) -> Any:
        model, xp = point.model, namespace(point)
        near: Parts = dict.fromkeys(self.shapes()) if like is None else self.split(like)
        links = (model.joint if self.coupled else model.transition)[: self.shapes()["links"][0]]
        if self.coupled and like is not None:
            near["links"] = (near["links"] + near["links"].swapaxes(1, 2)) / 2
        axes = tuple(range(1, links.ndim - 1))
        parts = {
            "links": _law_root(links, near["links"], self._held_links(), axes),
            "root": _law_root(model.root, near["root"], self.held("root", (self.states,)), (0,)),
            "lifetime": to_log_fields(model.lifetime),
        }
        if self._by_moments:
            mean, sd = model.lifetime.mean, model.lifetime.sd
            sign = None if like is None else near["lifetime"][-1]
            spread = signed_root((sd**2 - scales.floor**2) / mean**2, sign)
            both = xp.stack([xp.log(mean) - scales.centre, spread])
            parts["lifetime"] = both[: len(parts["lifetime"])]
        if self.death:
            scaled = model.death_rate * xp.exp(scales.centre)
            parts["death_rate"] = signed_root(scaled, near["death_rate"])
        if self.features:
            size, floor = scales.feature_sd[:, None], scales.feature_floor[:, None]
            parts["feature_mean"] = (model.features.mean - scales.feature_mean[:, None]) / size
            excess = model.features.sd**2 - floor**2
            parts["feature_sd"] = signed_root(excess, near["feature_sd"]) / size
        return self.join(parts | self.pack_rate(point.rate, scales))

    def evaluate(
        self, theta: Array, data: Data, scales: Scales, sites: Any, damping: Array
    ) -> tuple[Evaluation, None]:
        model, rate, _ = point = self.unpack(theta, scales)
        held_root = self.held("root", (self.states,))
        ring = SCALED if np.isnan(self._held_links()).all() and np.isnan(held_root).all() else LOG
        found = discrete_step.expect(model, rate, data, self.correction, ring)
        gradient = self.pull_back(theta, scales, Point(found.gradient, found.rate_gradient))
        updated = discrete_step.maximise(
            model,
            found,
            data,
            self.correction,
            free_transition=np.isnan(self._held_links()),
            free_root=np.isnan(held_root),
            inherited=self.inherited,
        )
        if self.fits_rate:
            removed = discrete_step.cells_of(found, data, kinds.REMOVED).sum(0)
            rate = discrete_step.hazard_step(rate, found.rate_gradient, removed)
        em = self.split(self.move(theta, scales, point, Point(updated, rate)))
        position, slope = self.split(theta)["lifetime"], self.split(gradient)["lifetime"]
        if not self._by_moments or "mean" in dict(self.fixed):

            def log_evidence(position: Array) -> Array:
                moved = replace(model, lifetime=self._lifetime(position, scales))
                return apparent_laws(moved, point.rate, data, self.correction).log_evidence

            em["lifetime"] = discrete_step.scoring_step(log_evidence, position, slope, found)
        elif self.family is not Exponential:
            # On the floor the moments cannot both be matched, so the mean follows its gradient.
            floored = (updated.lifetime.sd < scales.floor) & (abs(position[1]) < 1e-3)
            count = jnp.maximum(discrete_step.timed_cells(found, data), 1)
            along = slope[0] * (scales.floor / model.mean) ** 2 / count
            em["lifetime"] = em["lifetime"].at[0].set(jnp.where(floored, along, em["lifetime"][0]))
        value, complete = found.log_likelihood, discrete_step.cells_of(found, data, kinds.COMPLETE)
        spread = model.lifetime.sd / scales.floor
        if not self._by_moments:
            # These coordinates have no floor built in, so a wall stands in for it.
            value = jnp.where((spread < 0.5).any(0), -jnp.inf, value)
        health = jnp.concatenate([complete, spread])
        return Evaluation(value, gradient, self.join(em), jnp.zeros_like(value), health), None

    def default_restarts(self) -> int:
        return 1 if self.states == 1 else 8 if self.states == 2 else 16 * (self.states - 1)

    def draw_starts(self, problem: Problem, count: int, seed: int) -> Point:
        return Point(starts.discrete(self, problem, count, seed), self.start_rate(problem, count))

    def adopt(self, model: Discrete, problem: Problem) -> Point:
        if self.coupled and model.joint is None:
            model = replace(model, joint=model.transition[:, :, None] * model.transition[:, None])
        guess = self.draw_starts(problem, 1, 0)
        given = jax.tree.map(lambda values: np.asarray(values, float)[..., None], model)
        lacking = [name for name in ("death_rate", "features") if getattr(given, name) is None]
        given = replace(given, **{name: getattr(guess.model, name) for name in lacking})
        return Point(given, guess.rate)

    def off_boundary(self, theta: np.ndarray) -> np.ndarray:
        parts = self.split(theta)
        for name in parts.keys() & {"links", "root", "death_rate", "feature_sd"}:
            parts[name] = np.maximum(parts[name], 0.01)
        if self._by_moments:
            parts["lifetime"][1:] = np.maximum(parts["lifetime"][1:], 0.01)
        return self.join(parts)

    def _order(self, model: Discrete) -> np.ndarray:
        if self.known or self.fixed:
            return np.arange(self.states)
        return np.argsort(np.asarray(model.mean), kind="stable")

    def publish(self, point: Point, problem: Problem) -> Discrete:
        model = permute(point.model, self._order(point.model))
        if self._links_unseen(problem) and "transition" not in dict(self.fixed):
            return replace(model, transition=np.tile(model.root, (self.states, 1)))
        return model

    def _links_unseen(self, problem: Problem) -> bool:
        return problem.depth == 0 and self.correction in ("censoring", "none") and self.states > 1

    def diagnose(self, point: Point, health: np.ndarray, problem: Problem) -> Diagnosis:
        complete, spread = health.reshape(2, -1)[:, self._order(point.model)]
        faults = [
            f"state {state} is empty: it explains {complete[state]:.2g} complete cycles, so its "
            "parameters mean little; try fewer states"
            for state in np.flatnonzero(complete < 0.5)
        ]
        floor, times = problem.scales.floor[0], problem.sorted_durations
        tied = (np.diff(times) == 0).any()
        cause = "it rests on " + ("tied durations" if tied else "a few nearly equal durations")
        floored = (spread < 1.01) & (complete >= 0.5) & (self.family is not Exponential)
        faults += [
            f"the spread of state {state} sits at its floor, {spread[state] * floor:.3g}: {cause}, "
            "and only the floor keeps the likelihood finite; try fewer states"
            for state in np.flatnonzero(floored)
        ]
        means = np.asarray(point.model.mean)[self._order(point.model)]
        faults += [
            f"the mean of state {state} runs off to {means[state]:.2g}: no finite forward law of "
            f"this family gives its cycles under {self.correction}; try fewer states or more cells"
            for state in np.flatnonzero((means > 1e3 * times[-1]) & (complete >= 0.5))
        ]
        faults += floored_features(point.model.features, problem.scales)
        notes = []
        laws = to_log_fields(point.model.lifetime)[:, self._order(point.model)]
        twins = np.argwhere(np.triu((abs(laws[:, None] - laws[..., None]) < 1e-3).all(0), 1))
        if len(twins) and not (self.features or self.known or self.death or self.fixed):
            faults.append(
                f"states {twins[0, 0]} and {twins[0, 1]} have the same lifetimes, so nothing tells "
                "them apart; try fewer states, or other starts"
            )
        if self._links_unseen(problem):
            notes.append(
                "no cell has a listed mother, so this is a mixture fit: the transitions are not "
                "identified, and every row shows the mixture weights"
            )
        return Diagnosis(bool(faults), faults + notes)

    def parameters(self, problem: Problem) -> int:
        free = self.split(self.free())
        links = free.pop("links")[..., 0]
        if self.coupled:
            links = links[(slice(None), *np.triu_indices(self.states))]
        count = 0 if self._links_unseen(problem) else np.maximum(links.sum(1) - 1, 0).sum()
        count += max(free.pop("root").sum() - 1, 0)
        return int(count + sum(part.sum() for part in free.values()))


def _law(root: Any, held: np.ndarray, axes: tuple[int, ...]) -> Any:
    """Probabilities in proportion to squared coordinates, around the fixed entries."""
    xp, free = namespace(root), np.isnan(held)
    square = xp.where(free, root**2, 0)
    total = square.sum(axes, keepdims=True) + ~free.any(axes, keepdims=True)
    least = _least_probability(root.dtype)
    room = np.maximum(1 - np.nansum(held, axes, keepdims=True), 0)
    room = (room / (1 + least * free.sum(axes, keepdims=True))).astype(root.dtype)
    return xp.where(free, (square / total + least) * room, np.nan_to_num(held).astype(root.dtype))


def _law_root(law: Any, like: Any, held: np.ndarray, axes: tuple[int, ...]) -> Any:
    xp, free = namespace(law, like), np.isnan(held)
    law = xp.where(free, law, 0)
    law = law / xp.maximum(law.sum(axes, keepdims=True), 1e-30)
    norm = 1 if like is None else xp.where(free, like**2, 0).sum(axes, keepdims=True)
    return signed_root(law * norm, like)
