import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import random_forest

import lemjax as lj
from lemjax.engine import passes
from lemjax.engine.schedule import EMPTY


def chain(cells):
    return lj.Forest.from_arrays(np.arange(cells) - 1, np.ones(cells))


@given(st.integers(0, 2**32), st.integers(1, 60), st.sampled_from([2, 4, 16]))
def test_every_cell_has_one_slot_after_its_mothers(seed, cells, width):
    forest = random_forest(np.random.default_rng(seed), cells)
    families = forest._families()
    shape = families.shape(width)
    schedule = families.plan(shape)
    cell = schedule.cell[:, 0]
    assert sorted(cell[cell != EMPTY]) == list(range(cells))
    inner = cell[: -shape.roots].reshape(shape[:3])
    for step, rank, family in np.argwhere(inner >= 0):
        slot = schedule.mother[step, family, 0]
        assert cell[slot] == forest.parent[inner[step, rank, family]]
        assert slot >= inner.size or slot // (shape.daughters * width) < step


def test_the_passes_count_descendants_and_generations():
    forest = random_forest(np.random.default_rng(0), 200)
    schedule = forest._traced.schedule
    cells, roots = passes.split_slots(schedule, schedule.cell)

    def descendants(below, cell):
        return passes.total(jnp.where(cell >= 0, below + 1, 0)), None, None

    def generation(above, cell):
        return above + jnp.ones(cell.shape), None, None

    sizes, _, _ = passes.upward(schedule, jnp.zeros(1), descendants, cells)
    assert np.array_equal(sizes[roots >= 0] + 1, np.bincount(forest.tree))
    depth, _, _ = passes.downward(schedule, jnp.zeros(roots.shape), generation, cells)
    listed = schedule.cell >= 0
    assert np.array_equal(depth[listed], forest.generation[schedule.cell[listed]])


@pytest.mark.parametrize("lanes", [8, 64])
def test_a_growing_tree_is_padded_little(lanes):
    forest = lj.simulate("fast-slow", end_time=260, seed=0)
    families = forest._families()
    assert families.shape(families.best_width(lanes)).slots < 1.1 * len(forest)


def test_the_program_does_not_grow_with_depth():
    model = lj.Discrete(transition=0.5, lifetime=lj.Gamma(shape=[2, 3], rate=1))
    shallow, deep = (
        jax.jit(lj.log_likelihood).lower(model, chain(cells)).as_text().count("\n")
        for cells in (50, 50_000)
    )
    assert shallow == deep
