"""Fit many forests at once: on this machine's devices, or through an executor."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from lemjax.errors import InputError, warn
from lemjax.fitting.checkpoint import checkpoint
from lemjax.fitting.kernel import Layout, plan_layout
from lemjax.fitting.options import Options
from lemjax.fitting.pool import Pool
from lemjax.fitting.problem import Problem
from lemjax.fitting.result import Result, Results, failed
from lemjax.fitting.search import Outcomes, Prepared, conclude, prepare, solve
from lemjax.fitting.single import Progress, add_intervals
from lemjax.fitting.space import Space
from lemjax.forest import Forest
from lemjax.io.atomic import PathLike

Groups = Mapping[Any, Forest | InputError]

# Padding this many cell-starts costs about as much time as compiling for one more size.
_WORTH_A_COMPILATION = 1_500_000
_CELL_STARTS_PER_JOB = 1_000_000
_CONCLUDED_TOGETHER = 32


@dataclass(frozen=True)
class _Bucket:
    """Forests of one space and of similar size, which share one compiled kernel."""

    labels: list[Hashable]
    prepared: list[Prepared]
    layout: Layout


class _Job:
    """Some of a bucket's forests, as one task for an executor."""

    def __init__(self, problems: list[Problem], layout: Layout, options: Options) -> None:
        self._arguments = problems, layout, options

    def __call__(self) -> list[tuple[int, Outcomes]]:
        return list(solve(*self._arguments))


def _cut(costs: np.ndarray, starts: int) -> list[slice]:
    """Split rising costs wherever that saves more padding than a compilation is worth."""
    saved = np.arange(1, len(costs) + 1) * (costs[-1] - costs) * starts
    if saved.max() < _WORTH_A_COMPILATION:
        return [slice(0, len(costs))]
    at = int(saved.argmax()) + 1
    later = (slice(at + part.start, at + part.stop) for part in _cut(costs[at:], starts))
    return [*_cut(costs[:at], starts), *later]


def _buckets(prepared: Mapping[Hashable, Prepared], options: Options) -> list[_Bucket]:
    by_space: dict[Space, list[Hashable]] = {}
    for label, one in prepared.items():
        by_space.setdefault(one.problem.space, []).append(label)
    buckets, itemsize = [], np.dtype(options.precision).itemsize
    for space, labels in by_space.items():
        starts = options.count_starts(space)
        costs = np.array([prepared[label].problem.families.shape(8).slots for label in labels])
        order = np.argsort(costs, kind="stable")
        for part in _cut(costs[order], starts):
            members = [labels[index] for index in np.sort(order[part])]
            problems = [prepared[label].problem for label in members]
            layout = plan_layout(problems, starts * len(members), options.memory, itemsize)
            buckets.append(_Bucket(members, [prepared[label] for label in members], layout))
    return buckets


Finished = tuple[_Bucket, list[tuple[int, Outcomes]]]


def _locally(work: Sequence[tuple[_Bucket, list[int]]], options: Options) -> Iterator[Finished]:
    def compile_for(bucket: _Bucket) -> None:
        Pool([bucket.prepared[0].problem], bucket.layout, options, "em").compile()

    # While one bucket compiles and runs, a spare core compiles for the next.
    with ThreadPoolExecutor(1) as spare:
        for position, (bucket, members) in enumerate(work):
            ahead = [spare.submit(compile_for, b) for b, _ in work[position + 1 : position + 2]]
            found = solve([bucket.prepared[i].problem for i in members], bucket.layout, options)
            together = max(min(_CONCLUDED_TOGETHER, _per_job(bucket, options) // 4), 1)
            while some := list(islice(found, together)):
                yield bucket, [(members[index], outcomes) for index, outcomes in some]
            for compiling in ahead:
                compiling.result()


def _per_job(bucket: _Bucket, options: Options) -> int:
    starts = options.count_starts(bucket.prepared[0].problem.space)
    return max(_CELL_STARTS_PER_JOB // (starts * bucket.layout.sizes.shape.slots), 1)


def _remotely(
    work: Sequence[tuple[_Bucket, list[int]]], options: Options, executor: Any
) -> Iterator[Finished]:
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(
            "executor must be a dask.distributed client or a concurrent.futures executor"
        )
    futures = {}
    try:
        for bucket, members in work:
            # Small batches are cut finer, so that every worker gets a share.
            size = min(_per_job(bucket, options), max(len(members) // 8, 4))
            for start in range(0, len(members), size):
                some = members[start : start + size]
                job = _Job([bucket.prepared[i].problem for i in some], bucket.layout, options)
                futures[executor.submit(job)] = bucket, some
        for future in as_completed(futures):
            bucket, some = futures[future]
            yield bucket, [(some[index], outcomes) for index, outcomes in future.result()]
    finally:
        for future in futures:
            future.cancel()


def fit_groups(
    groups: Groups, options: Options, executor: Any = None, skip: Iterable[Hashable] = ()
) -> Iterator[list[tuple[Hashable, Result]]]:
    """Labelled results, a few at a time, as they finish.

    The groups in ``skip`` still shape the buckets, so that a resumed run computes what an unbroken
    one would have.
    """
    skipped, prepared, refused = set(skip), {}, []
    for label, forest in groups.items():
        try:
            if isinstance(forest, InputError):
                raise forest
            prepared[label] = prepare(forest, options)
        except InputError as error:
            refused += [] if label in skipped else [(label, failed(error, forest, options))]
    if refused:
        yield refused
    work = [
        (bucket, members)
        for bucket in _buckets(prepared, options)
        if (members := [i for i, label in enumerate(bucket.labels) if label not in skipped])
    ]
    finished = _locally(work, options) if executor is None else _remotely(work, options, executor)
    for bucket, some in finished:
        results = conclude([(bucket.prepared[index], found) for index, found in some], options)
        labels = [bucket.labels[index] for index, _ in some]
        kept = [
            failed(result, groups[label], options) if isinstance(result, InputError) else result
            for label, result in zip(labels, results, strict=True)
        ]
        kept = add_intervals(kept, options, layout=bucket.layout, executor=executor)
        yield list(zip(labels, kept, strict=True))


def fit_many(
    forests: Iterable[Forest] | Groups,
    *,
    executor: Any = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Results:
    """Fit each forest by itself, all in one batch. Other keywords are those of ``fit``.

    A forest that cannot be fitted gets the status ``failed``, with the cause among its warnings.

    Args:
        forests: a sequence of forests, or a mapping from labels to forests.
        executor: a ``dask.distributed`` client, or any ``concurrent.futures`` executor.
        out: a folder in which fits are saved as they finish, and at the end the table fits.csv.
            The same call resumes there. Other data or other settings are refused.
        overwrite: discard what ``out`` holds, unless it is an unfinished run of this same call.
        progress: a function that is called with the forests fitted so far and their total.
    """
    if isinstance(forests, Forest):
        raise InputError("fit_many takes a list of forests; use fit for one")
    groups = dict(forests.items() if isinstance(forests, Mapping) else enumerate(forests))
    settings, tell = Options.of(options), progress or (lambda done, total: None)
    saving = None if out is None else checkpoint(out, groups, settings, overwrite=overwrite)
    with saving or nullcontext() as journal:
        found = {} if journal is None else dict(journal.found)
        if journal is not None:
            tell(len(found), len(groups))
        for some in fit_groups(groups, settings, executor, skip=tuple(found)):
            if journal is not None:
                journal.add(some)
            found.update(some)
            tell(len(found), len(groups))
        results = Results([found[label] for label in groups], list(groups))
        if journal is not None:
            journal.finish(results)
    warn(results.warnings)
    return results
