import numpy as np
import pandas as pd
import pytest

import lemjax as lj
from lemjax import survivorship as sv
from lemjax.simulation import PRESETS
from lemjax.survivorship.counts import counted_growth_rate_or_none


def small(**changes):
    """One founder whose survivors b, d and e have 1, 2 and 2 divisions above them."""
    table = {
        "cell": ["d", "b", "a", "e", "c"],
        "parent": ["c", "a", None, "c", "a"],
        "birth": [2, 1, 0, 2, 1],
        "end": [3, 3, 1, 3, 2],
        "fate": ["censored", "censored", "divided", "censored", "divided"],
        "known_state": [1, 0, 0, 1, 1],
    }
    return lj.Forest.from_frame(pd.DataFrame(table | changes))


def joined(*tables):
    return lj.Forest.from_frame(
        pd.concat(
            table.assign(cell=table.cell + 10**6 * index, parent=table.parent + 10**6 * index)
            for index, table in enumerate(tables)
        )
    )


def test_weights_and_selection_by_hand():
    np.testing.assert_allclose(sv.lineage_weights(small()), [0.25, 0.5, 0, 0.25, 0])
    expected = (0.0588915, 0.0566330, 0.1155245)
    assert sv.selection_strength(small()) == pytest.approx(expected, abs=1e-7)
    lost = small(end=[2.5, 3, 1, 3, 2])
    np.testing.assert_allclose(sv.lineage_weights(lost), [0, 2 / 3, 0, 1 / 3, 0])


def test_weights_of_deep_lineages_do_not_underflow():
    forest = lj.simulate("equal-mean", design="chamber", capacity=5, roots=5, end_time=1500)
    weights = sv.lineage_weights(forest)
    assert forest.generation.max() > 1100
    assert np.count_nonzero(weights) == 5 and weights.sum() == pytest.approx(1)


def test_retrospective_chains_are_separate():
    chains = sv.sample(small(), "retrospective")
    assert "".join(chains.to_frame().source_cell) == "abacdace"
    assert chains.trees == 3 and np.bincount(chains.parent[chains.parent >= 0]).max() == 1
    again = lj.Forest.from_frame(chains.to_frame())
    np.testing.assert_array_equal(again.parent, chains.parent)
    np.testing.assert_array_equal(again.duration, chains.duration)


def test_a_flushed_tree_has_no_survivor():
    forest = lj.simulate("fast-slow", design="chamber", capacity=20, roots=20, end_time=500)
    assert sv.sample(forest, "retrospective").trees == 20
    longer = lj.simulate("fast-slow", design="chamber", capacity=20, end_time=600)
    both = joined(forest.to_frame().assign(file="a"), longer.to_frame().assign(file="b"))
    assert sv.sample(both, "retrospective").trees == 40


def test_chronological_lineages_follow_the_weights():
    table = sv.sample(small(), "chronological", lineages=20_000).to_frame()
    shares = table.source_cell[table.fate == "censored"].value_counts(normalize=True)
    np.testing.assert_allclose(shares[["b", "d", "e"]], [0.5, 0.25, 0.25], atol=0.012)
    forest = lj.simulate("fast-slow", end_time=80, roots=50)
    table = sv.sample(forest, "chronological").to_frame()
    assert table.source_cell[table.parent.isna()].tolist() == list(range(50))


def test_tree_sampling_drops_the_times_of_leaves():
    tree = sv.sample(small(), "tree")
    for forest in (tree, lj.Forest.from_frame(tree.to_frame())):
        np.testing.assert_array_equal(np.isnan(forest.duration), ~small().complete)


def test_empirical_laws_by_hand():
    laws = sv.empirical_laws(small(end=[4, 4, 1, 4, 3], birth=[3, 1, 0, 3, 1]))
    np.testing.assert_array_equal(laws.pairs, [[1, 1], [0, 2]])
    np.testing.assert_array_equal(laws.transition, [[0.5, 0.5], [0, 1]])
    np.testing.assert_array_equal(laws.mean, [1, 2])


def test_pruning():
    assert sv.prune(small()).to_frame().cell.tolist() == ["a"]
    with pytest.warns(lj.DataWarning, match="1 cells of the first 2"):
        assert sv.prune(small(), generations=2).to_frame().cell.tolist() == ["b", "a", "c"]
    forest = lj.simulate("fast-slow", end_time=150, roots=300)
    cut = sv.prune(forest)
    assert cut.complete.all() and set(np.bincount(cut.tree)) <= {7, 15, 31, 63}
    laws = sv.empirical_laws(sv.prune(forest, generations=3), column="true_state")
    np.testing.assert_allclose(laws.mean, [20, 30], atol=0.7)


def test_counted_rate_equals_a_plain_regression():
    model = lj.Discrete(transition=[[1]], lifetime=lj.Exponential(rate=1), death_rate=0.3)
    forest = lj.simulate(model, end_time=5, roots=300)
    times = (np.arange(2000) + 0.5) / 400
    born, gone = np.sort(forest.birth), np.sort(forest.end)
    counts = np.searchsorted(born, times) - np.searchsorted(gone, times)
    rate = sv.counted_growth_rate(forest)
    assert rate == pytest.approx(np.polyfit(times, np.log(counts), 1)[0], rel=1e-4)
    assert rate == pytest.approx(0.7, rel=0.05)


def test_movies_may_start_and_end_at_different_times():
    model = lj.Discrete(transition=[[1]], lifetime=lj.Exponential(rate=1))
    early = lj.simulate(model, end_time=2, roots=2000).to_frame()
    late = lj.simulate(model, end_time=3, roots=1000, seed=1).to_frame()
    late[["birth", "end"]] += 1
    assert sv.counted_growth_rate(joined(early, late)) == pytest.approx(1, rel=0.04)
    assert sv.counted_growth_rate(joined(early.assign(movie=0), late.assign(movie=1)))
    assert counted_growth_rate_or_none(joined(early.assign(movie=0), late.assign(movie=0))) is None


def test_outflow_is_the_flow_over_the_count():
    forest = lj.simulate("fast-slow", design="chamber", capacity=200, roots=200, end_time=3000)
    flushed = np.count_nonzero((forest.fate == 1) & (forest.end < 3000))
    assert sv.outflow_growth_rate(forest) == pytest.approx(flushed / 200 / 3000)
    assert sv.outflow_growth_rate(forest) == pytest.approx(
        float(lj.growth_rate(PRESETS["fast-slow"])), rel=0.02
    )
    assert counted_growth_rate_or_none(forest) is None


def test_real_counts(data):
    def read(name):
        return lj.Forest.from_frame(pd.read_csv(data / "tables" / name))

    assert sv.counted_growth_rate(read("yamauchi2022_glu37.csv")) == pytest.approx(0.0105, abs=5e-5)
    assert counted_growth_rate_or_none(read("witz2019_glucose.csv")) is None


COMPLETE = lj.simulate("fast-slow", generations=3)
CHANNEL = lj.simulate("fast-slow", end_time=100, design="mother-machine")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sv.counted_growth_rate(COMPLETE), "absolute times"),
        (lambda: sv.counted_growth_rate(CHANNEL), "lost or not listed"),
        (lambda: sv.counted_growth_rate("cells.csv"), "expected a Forest"),
        (lambda: sv.outflow_growth_rate(sv.prune(small())), "cells that left"),
        (lambda: sv.lineage_weights(COMPLETE), "no survivor"),
        (lambda: sv.sample(COMPLETE, "forward"), "sampling must be"),
        (lambda: sv.sample(COMPLETE, "tree", lineages=2), "does not apply"),
        (lambda: sv.sample(COMPLETE, "chronological", lineages=0), "lineages must be"),
        (lambda: sv.prune(COMPLETE, generations=1.5), "generations must be"),
        (lambda: sv.empirical_laws(COMPLETE), "no cell has a state"),
        (lambda: sv.empirical_laws(COMPLETE, column="duration"), "must hold states"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(lj.InputError, match=message):
        call()
