"""Fit one forest, examine the fit, and deliver it to the screen and to a folder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lemjax.cli import console, files
from lemjax.cli.advice import next_command
from lemjax.cli.keywords import Flags
from lemjax.cli.progress import progress
from lemjax.errors import require_choice

if TYPE_CHECKING:
    from lemjax.fitting.result import Result
    from lemjax.forest import Forest
    from lemjax.uncertainty.checks import Checks
    from lemjax.uncertainty.hypotheses import Significance

_FILES, _DRAWS = ("fit.json", "cells.csv", "report.html"), "draws.csv"
_TESTS = ("inheritance", "size", "difference")
_FEWEST_REPLICATES = 19


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """What is wanted of a fit beside its estimates, and where it goes."""

    command: str
    inputs: Sequence[str]
    out: Path | None
    overwrite: bool
    json: bool
    check: bool = True
    flags: Flags | None = None
    """Those of ``lemjax fit``, from which the next command is made."""
    tests: Sequence[str] = ()
    replicates: int | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The files that go into the folder."""
        return (*_FILES, _DRAWS) if self.flags and self.flags["bayes"] else _FILES

    def refuse_early(self) -> None:
        """Raise now whatever would otherwise come up only after the fit."""
        from lemjax.errors import require_count
        from lemjax.io import atomic

        for name in self.tests:
            require_choice("--test", name, _TESTS)
        if self.replicates is not None:
            require_count("--replicates", self.replicates, _FEWEST_REPLICATES)
        if self.out is not None:
            atomic.check_free(*(self.out / name for name in self.names), overwrite=self.overwrite)


def fit_forest(forest: Forest, options: Mapping[str, Any], delivery: Delivery) -> None:
    from lemjax.report.summary import describe_fit
    from lemjax.uncertainty.bounds import NO_INTERVAL
    from lemjax.workflows.single import fit

    task = "trying models" if options.get("auto") else "fitting"
    task += " and sampling" * (options["intervals"] == "bayes")
    then = "computing intervals" if options["intervals"] or options.get("auto") else None
    with progress(task, then=then) as tell:
        result = fit(forest, progress=tell, **options)
    # Where nobody asked for intervals, the summary's [-] is enough. The files keep the reasons.
    unasked = () if options["intervals"] else (NO_INTERVAL,)
    console.warn([text for text in result.warnings if not text.startswith(unasked)])
    result = result if delivery.check else replace(result, checks=None)
    checks = result.checks or (_check(result) if delivery.check else None)
    advice = next_command(delivery.flags, result, checks) if delivery.flags and checks else None
    tests = {
        name: _test(name, result, delivery.replicates) for name in dict.fromkeys(delivery.tests)
    }
    content = result.to_dict()
    if checks is not None:
        content["checks"] = checks.to_dict()
    if tests:
        content["tests"] = {name: test.to_dict() for name, test in tests.items()}
    # The files come first, so that a closed pipe cannot cost them.
    if delivery.out is not None:
        with progress("drawing the report"):
            page = _page(result, delivery, checks, tuple(tests.values()))
            contents: tuple[Any, ...] = (files.json_text(content), result.to_frame(), page)
        named = dict(zip(_FILES, contents, strict=True))
        if _DRAWS in delivery.names and result.draws is not None:
            named[_DRAWS] = result.draws.to_frame()
        files.write_folder(delivery.out, named, overwrite=delivery.overwrite)
    if delivery.json:
        console.show_json(content)
        if advice is not None:
            console.note(f"the model fails its check; try next: {advice}")
    else:
        console.show(describe_fit(result, checks=checks, tests=tests, next_command=advice))
    if delivery.out is not None:
        console.note(f"wrote {', '.join(named)} to {delivery.out}")
        if _DRAWS not in named and (delivery.out / _DRAWS).exists():
            console.warn([f"{delivery.out / _DRAWS} is from an earlier fit, not from this one"])


def _check(result: Result) -> Checks:
    from lemjax.uncertainty.checks import check

    with progress("checking the model"):
        return check(result, seed=result.seed)


def _test(name: str, result: Result, replicates: int | None) -> Significance:
    from lemjax.uncertainty import hypotheses

    test = getattr(hypotheses, f"{name}_test")
    count: dict[str, Any] = {} if replicates is None else {"replicates": replicates}
    with console.passing_warnings(), progress(f"testing {name}"):
        return test(result, seed=result.seed, **count)


def _page(
    result: Result, delivery: Delivery, checks: Checks | None, tests: Sequence[Significance]
) -> str:
    from lemjax.report.page import fit_report
    from lemjax.uncertainty.checks import not_checked

    checks = checks or not_checked("--no-check was given")
    return fit_report(
        result, command=delivery.command, inputs=delivery.inputs, checks=checks, tests=tests
    )
