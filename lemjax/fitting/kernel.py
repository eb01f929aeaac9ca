"""The compiled E-step that all fits run, its sizes, and its sharding over devices."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from lemjax.engine.passes import whole_loops
from lemjax.engine.schedule import Shape, round_up
from lemjax.fitting.problem import Problem, Sizes
from lemjax.fitting.space import Evaluation, Space

# Enough work in one call to hide its fixed cost, and little enough to stay in cache. That cost is
# about twice as high where forests change lanes.
_SLOTS_PER_CALL = 2**16
_SIMD_LANES = 8
_HEADROOM = 1.04
_MOST_WASTE = 1.5
_COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
if jax.__version_info__ < (0, 11):
    # The older emitters compile a third sooner, to code as fast. Later versions have no choice.
    _COMPILER_OPTIONS["xla_cpu_use_fusion_emitters"] = False


class Layout(NamedTuple):
    sizes: Sizes
    lanes: int
    """For each device."""
    shared: bool
    """Whether all lanes fit the same forest."""


_compiled: dict[tuple[Space, int, bool], list[Sizes]] = {}
_lock = threading.Lock()


def _numbers(sizes: Sizes) -> np.ndarray:
    return np.array([sizes.shape.steps, sizes.shape.daughters, sizes.shape.roots, *sizes.rows])


def _sizes(numbers: np.ndarray, width: int) -> Sizes:
    steps, daughters, roots, *rows = numbers.tolist()
    return Sizes(Shape(steps, daughters, width, roots), tuple(rows))


def _needed(problems: Sequence[Problem], width: int) -> np.ndarray:
    return np.max([_numbers(problem.sizes(width)) for problem in problems], axis=0)


def _cost(sizes: Sizes) -> int:
    return sizes.shape.slots + sum(sizes.rows) + 512


def plan_layout(problems: Sequence[Problem], tasks: int, memory: float, itemsize: int) -> Layout:
    """Sizes that hold every problem, reusing those of an earlier fit when they are close."""
    space, shared = problems[0].space, len(problems) == 1
    largest = max(problems, key=lambda problem: len(problem.forest))
    slots = largest.sizes(2).shape.slots * _MOST_WASTE
    devices = jax.local_device_count()
    affordable = memory * 2**30 / (devices * slots * space.floats_per_slot() * itemsize)
    wanted = np.clip(_SLOTS_PER_CALL * (1 if shared else 2) / slots, _SIMD_LANES, 64)
    # Lanes idle while the last starts finish, so each lane should get several.
    busy = max(tasks / (4 * devices), min(_SIMD_LANES, 2 ** np.ceil(np.log2(tasks / devices))))
    lanes = 2 ** int(np.log2(max(min(affordable, wanted, busy), 1)))
    width = largest.families.best_width(lanes)
    needed = _needed(problems, width)
    with _lock:
        earlier = _compiled.setdefault((space, lanes, shared), [])
        for sizes in earlier:
            close = _cost(sizes) <= _MOST_WASTE * _cost(_sizes(needed, width))
            if close and (_needed(problems, sizes.shape.width) <= _numbers(sizes)).all():
                return Layout(sizes, lanes, shared)
        # A ladder lets other processes find the same sizes in the compilation cache.
        roomy = np.array([round_up(int(_HEADROOM * size) + 2, 8) for size in needed])
        roomy[1] = needed[1]
        earlier.append(_sizes(roomy, width))
        return Layout(earlier[-1], lanes, shared)


@cache
def _mesh(devices: int) -> Mesh:
    return Mesh(np.array(jax.local_devices()[:devices]), ("lanes",))


def _by_lane(values: Any) -> PartitionSpec:
    """Split the last axis over devices, unless all lanes share it."""
    return PartitionSpec(*(None,) * (values.ndim - 1), "lanes" if values.shape[-1] > 1 else None)


class Bundle(eqx.Module):
    """Many arrays with a lane axis, laid end to end in one array for each type.

    Forests change lanes at almost every step of a batch, and each transfer has a fixed cost.
    """

    buffers: dict[str, Any]
    structure: Any = eqx.field(static=True)
    parts: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, values: Any, lanes: int = 1) -> "Bundle":
        """Arrays of one lane, repeated in each of ``lanes``."""
        leaves, structure = jax.tree.flatten(values)
        parts = tuple((leaf.dtype.str, leaf.shape[:-1]) for leaf in leaves)
        buffers = {
            kind: np.concatenate([leaf.reshape(-1, 1) for leaf in leaves if leaf.dtype.str == kind])
            for kind in dict(parts)
        }
        return cls(
            {kind: rows.repeat(lanes, 1) for kind, rows in buffers.items()}, structure, parts
        )

    def open(self) -> Any:
        leaves, start = [], dict.fromkeys(self.buffers, 0)
        for kind, shape in self.parts:
            rows = self.buffers[kind][start[kind] : start[kind] + math.prod(shape)]
            leaves.append(rows.reshape(*shape, rows.shape[-1]))
            start[kind] += len(rows)
        return self.structure.unflatten(leaves)


def _opened(context: Any) -> Any:
    """The data, the scales and the sites, of which the first two may come as one bundle."""
    return (*context[0].open(), context[-1]) if isinstance(context[0], Bundle) else context


def place(values: Any, devices: int) -> Any:
    """Put host arrays on the devices, which may share their memory."""
    if devices == 1:
        return jax.device_put(values)
    return jax.device_put(
        values, jax.tree.map(lambda x: NamedSharding(_mesh(devices), _by_lane(x)), values)
    )


def place_bundles(bundles: Sequence[Bundle]) -> Bundle:
    """One bundle for each device, as one sharded bundle. This spares ``place``'s strided copy."""
    if len(bundles) == 1:
        return jax.device_put(bundles[0])
    mesh = _mesh(len(bundles))

    def join(*parts: np.ndarray) -> Array:
        rows, lanes = parts[0].shape
        return jax.make_array_from_single_device_arrays(
            (rows, lanes * len(parts)),
            NamedSharding(mesh, PartitionSpec(None, "lanes")),
            jax.device_put(list(parts), list(mesh.devices)),
        )

    return jax.tree.map(join, *bundles)


@partial(jax.jit, static_argnames=("space", "devices"), compiler_options=_COMPILER_OPTIONS)
def evaluate(space: Space, devices: int, controls: Array, context: Any) -> tuple[Array, Any]:
    """One E-step in every lane.

    ``controls`` stacks θ, the damping, and whether to keep the sites. The evaluation comes back
    stacked too, since each transfer has a fixed cost; ``unstack`` takes it apart.
    """

    def local(controls: Array, context: Any) -> tuple[Array, Any]:
        data, scales, sites = _opened(context)
        sites = None if sites is None else jnp.where(controls[-1] > 0, sites, 0)
        with whole_loops():
            found, sites = space.evaluate(controls[:-2], data, scales, sites, controls[-2])
        return jnp.concatenate([jnp.atleast_2d(part) for part in found]), sites

    if devices == 1:
        return local(controls, context)
    inputs = jax.tree.map(_by_lane, (controls, context))
    return jax.shard_map(
        local,
        mesh=_mesh(devices),
        in_specs=inputs,
        out_specs=(inputs[0], inputs[1][-1]),
        check_vma=False,
    )(controls, context)


def unstack(stacked: Array, size: int) -> Evaluation:
    value, gradient, em, slack, health = np.split(
        np.asarray(stacked), np.cumsum([1, size, size, 1])
    )
    return Evaluation(value[0], gradient, em, slack[0], health)  # type: ignore[arg-type]


@cache
def objective(space: Space) -> Callable[[Array, Any], Array]:
    """The log-likelihood of one lane as a differentiable function of θ."""

    def both(theta: Array, context: Any) -> tuple[Array, Array]:
        data, scales, sites = _opened(context)
        dtype = scales.centre.dtype
        found, _ = space.evaluate(
            theta[:, None].astype(dtype), data, scales, sites, jnp.ones(1, dtype)
        )
        return found.value[0].astype(theta.dtype), found.gradient[:, 0].astype(theta.dtype)

    @jax.custom_jvp
    def value(theta: Array, context: Any) -> Array:
        return both(theta, context)[0]

    @value.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        result, gradient = both(*primals)
        return result, gradient @ tangents[0]

    return value
