"""Coordinates and diagnosis for fits of the continuous model.

While fitting, the state gains a constant drift, x' = A x + b + w. It says the same as the offset,
and is folded into it at the end. EM can move the offset only as fast as the observation noise
allows, and the drift only as fast as the state noise allows; with both, it never stalls.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lemjax.fitting import gaussian_step, starts
from lemjax.fitting.discrete_step import hazard_step
from lemjax.fitting.rank import identified_parameters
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
from lemjax.models import propagation
from lemjax.models.features import Features
from lemjax.models.gaussian import Gaussian
from lemjax.models.identification import normal_form
from lemjax.models.observations import Data, joined
from lemjax.models.values import assemble, namespace, replace

if TYPE_CHECKING:
    from lemjax.fitting.problem import Problem

_WILD = 5
"""A root law this many standard deviations of log τ away is no law of real cells."""


def noise_floor(scales: Scales) -> Any:
    """The least noise variance: a small share of the data's, and that of rounding to frames."""
    xp = namespace(scales)
    return xp.maximum(1e-4 * scales.spread**2, (scales.floor * xp.exp(-scales.centre)) ** 2 / 3)


@dataclass(frozen=True, kw_only=True)
class GaussianSpace(Space):
    dims: int
    one_root: bool = False
    """A single root has no covariance to fit."""

    @property
    def drifts(self) -> bool:
        return not {"offset", "root_mean", "A"} & set(dict(self.fixed))

    def model_shapes(self) -> dict[str, tuple[int, ...]]:
        k, f = self.dims, len(self.features)
        shapes: dict[str, tuple[int, ...]] = {"A": (k, k), "offset": (), "noise_variance": ()}
        shapes |= {"state_variance": (k,), "root_mean": (k,)}
        shapes |= {"drift": (k,)} if self.drifts else {}
        shapes |= {"shared_covariance": (k, k)} if self.coupled else {}
        shapes |= {} if self.one_root else {"root_covariance": (k, k)}
        return shapes | ({"feature_mean": (f,), "feature_sd": (f,), "loading": (f, k)} if f else {})

    def blocks(self) -> tuple[tuple[int, ...], ...]:
        _, *unfinished = kinds.kinds_under(self.correction, death=False)
        return ((kinds.NOTHING, kinds.COMPLETE), *([tuple(unfinished)] if unfinished else []))

    def merges_rows(self) -> bool:
        return False

    def floats_per_slot(self) -> int:
        k = self.dims + 1
        return 4 * k**2 + 16 * (self.correction != "none") + len(self.features) * (k**2 + 4 * k)

    def no_sites(self, data: Data, lanes: int) -> Any:
        return propagation.no_sites(data, lanes)

    def free(self) -> np.ndarray:
        parts = self.split(super().free())
        lower = np.tri(self.dims, dtype=bool)[..., None]
        return self.join(parts | {name: lower for name in parts if name.endswith("covariance")})

    def unpack(self, theta: Any, scales: Scales) -> Point:
        parts, xp, size = self.split(theta), namespace(theta), scales.spread
        lower = np.tri(self.dims, dtype=bool)[..., None]

        def covariance(name: str) -> Any:
            factor = xp.where(lower, parts[name], 0) * size
            return (factor[:, None] * factor[None]).sum(2)

        features = None
        if self.features:
            features = Features(
                self.features,
                scales.feature_mean + scales.feature_sd * parts["feature_mean"],
                xp.hypot(scales.feature_floor, scales.feature_sd * parts["feature_sd"]),
                parts["loading"] * (scales.feature_sd / size)[:, None],
            )
        values = {
            "A": parts["A"],
            "offset": scales.centre + size * parts["offset"],
            "noise_variance": noise_floor(scales) + (size * parts["noise_variance"]) ** 2,
            "state_variance": (size * parts["state_variance"]) ** 2,
            "root_mean": size * parts["root_mean"],
        }
        model = assemble(
            Gaussian,
            **{name: self.hold(name, value) for name, value in values.items()},
            C=xp.ones_like(parts["root_mean"]),
            shared_covariance=covariance("shared_covariance") if self.coupled else None,
            root_covariance=0 * parts["A"] if self.one_root else covariance("root_covariance"),
            features=features,
        )
        drift = size * parts["drift"] if self.drifts else None
        return Point(model, self.unpack_rate(theta, scales), drift)

    def pack(self, point: Point, scales: Scales, like: Any = None) -> Any:
        model, size = point.model, scales.spread
        near: Parts = dict.fromkeys(self.shapes()) if like is None else self.split(like)
        excess = model.noise_variance - noise_floor(scales)
        parts = {
            "A": model.A,
            "offset": (model.offset - scales.centre) / size,
            "noise_variance": signed_root(excess, near["noise_variance"]) / size,
            "state_variance": signed_root(model.state_variance, near["state_variance"]) / size,
            "root_mean": model.root_mean / size,
            "drift": point.drift / size if self.drifts else None,
        }
        for name in ("shared_covariance", "root_covariance"):
            if name in near:
                parts[name] = _factor(getattr(model, name), near[name]) / size
        if self.features:
            excess = model.features.sd**2 - scales.feature_floor**2
            parts["feature_mean"] = (model.features.mean - scales.feature_mean) / scales.feature_sd
            parts["feature_sd"] = signed_root(excess, near["feature_sd"]) / scales.feature_sd
            parts["loading"] = model.features.loading * (size / scales.feature_sd)[:, None]
        return self.join(parts | self.pack_rate(point.rate, scales))

    def evaluate(
        self, theta: Array, data: Data, scales: Scales, sites: Any, damping: Array
    ) -> tuple[Evaluation, Any]:
        model, rate, drift = point = self.unpack(theta, scales)
        found = propagation.sweep(model, drift, rate, data, sites, damping)
        smoothed = found.smoothed
        slope = Point(
            replace(smoothed.gradient, C=jnp.zeros_like(model.C)),
            found.rate_gradient,
            smoothed.drift_gradient if self.drifts else None,
        )
        updated, drift = gaussian_step.maximise(
            model,
            drift,
            smoothed,
            data,
            noise_floor=noise_floor(scales),
            free_inheritance=np.isnan(self.held("A", (self.dims,) * 2))[..., 0],
        )
        if self.fits_rate:
            removed = (joined(data, "count") * (joined(data, "kind") == kinds.REMOVED)).sum(0)
            rate = hazard_step(rate, found.rate_gradient, removed)
        evaluation = Evaluation(
            found.log_likelihood,
            self.pull_back(theta, scales, slope),
            self.move(theta, scales, point, Point(updated, rate, drift)),
            found.slack,
            theta[:0],
        )
        return evaluation, found.sites

    def default_restarts(self) -> int:
        return (1, 8, 32)[self.dims] if self.dims < 3 else 64

    def draw_starts(self, problem: Problem, count: int, seed: int) -> Point:
        model = starts.gaussian(self, problem, count, seed)
        return Point(model, self.start_rate(problem, count), np.zeros((self.dims, count)))

    def adopt(self, model: Gaussian, problem: Problem) -> Point:
        guess = self.draw_starts(problem, 1, 0)
        model = model if np.all(np.asarray(model.C) == 1) else normal_form(model)
        given = jax.tree.map(lambda values: np.asarray(values, float)[..., None], model)
        lacking = [
            name for name in ("shared_covariance", "features") if getattr(given, name) is None
        ]
        given = replace(given, **{name: getattr(guess.model, name) for name in lacking})
        return guess._replace(model=given)

    def off_boundary(self, theta: np.ndarray) -> np.ndarray:
        parts, diagonal = self.split(theta), np.diag_indices(self.dims)
        for name, part in parts.items():
            if name.endswith("covariance"):
                part[diagonal] = np.maximum(part[diagonal], 0.1)
            elif name.endswith(("variance", "sd")):
                parts[name] = np.maximum(part, 0.1)
        return self.join(parts)

    def without_drift(self, point: Point) -> Gaussian:
        """The same process about the state's fixed point, for a point without a lane axis."""
        model, features = point.model, point.model.features
        if not self.drifts:
            return model
        level = np.linalg.lstsq(np.eye(self.dims) - model.A, point.drift)[0]
        if features is not None:
            features = replace(features, mean=features.mean + features.loading @ level)
        offset = np.asarray(model.offset + level.sum())
        return replace(model, offset=offset, root_mean=model.root_mean - level, features=features)

    def publish(self, point: Point, problem: Problem) -> Gaussian:
        model = self.without_drift(point)
        return model if set(dict(self.fixed)) - {"offset", "noise_variance"} else normal_form(model)

    def diagnose(self, point: Point, health: np.ndarray, problem: Problem) -> Diagnosis:
        model, scales = point.model, problem.scales
        faults, notes, floor = floored_features(model.features, scales), [], noise_floor(scales)[0]
        if model.noise_variance < 1.01 * floor and "noise_variance" not in dict(self.fixed):
            text = f"the noise variance sits at its floor of {floor:.3g}"
            # With no state noise either, only the floor keeps the likelihood finite.
            if model.state_variance.sum() < floor:
                faults.append(f"{text}: the durations are tied or too few")
            else:
                notes.append(f"{text}: the state alone explains the division times")
        if problem.depth == 0 and self.dims:
            notes.append("no cell has a listed mother, so the inheritance A is not identified")
        if self.correction == "growth" and abs(np.linalg.eigvals(model.A)).max(initial=0) > 1:
            notes.append(
                "the state runs away with the generations, which under growth is a way to describe "
                "a movie's end, not inheritance; give the end time, so that censoring applies"
            )
        distance = model.offset + model.root_mean.sum() - problem.root_log_duration
        if distance**2 + model.root_covariance.sum() > (_WILD * scales.spread[0]) ** 2:
            notes.append(
                "the fitted law of the roots lies far outside the data: their own cycles were not "
                "seen, so it is free to describe the first generation instead; do not interpret "
                "the roots' states"
            )
        return Diagnosis(bool(faults), faults + notes)

    def parameters(self, problem: Problem) -> int:
        depth = min(problem.depth, 2 * self.dims + 2)
        return identified_parameters(self, depth, problem.has_sisters) + self.fits_rate


def _factor(covariance: Any, like: Any) -> Any:
    """The lower Cholesky factor of a semi-definite matrix, with the signs of ``like``."""
    xp, columns = namespace(covariance, like), []
    for index in range(len(covariance)):
        pivot = signed_root(covariance[index, index], None if like is None else like[index, index])
        column = xp.where(pivot != 0, covariance[index] / xp.where(pivot != 0, pivot, 1), 0)
        columns.append(xp.where((np.arange(len(covariance)) >= index)[:, None], column, 0))
        covariance = covariance - columns[-1][:, None] * columns[-1][None]
    return xp.stack(columns, axis=1) if columns else covariance
