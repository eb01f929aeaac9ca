"""``lemjax demo``: a whole analysis of simulated cells."""

import os
import shlex
from itertools import chain, count
from pathlib import Path
from typing import Annotated, Any

import typer

from lemjax.cli import console, flags, runtime
from lemjax.cli.flags import flag
from lemjax.cli.single import Delivery, fit_forest

_FOLDER = "lemjax-demo"
_PRESET, _COLONIES, _END_TIME = "fast-slow", 4, 220


def demo(
    context: typer.Context,
    out: Annotated[
        Path | None,
        flag(None, "DIR", f"The folder to write; by default {_FOLDER}, numbered if that exists."),
    ] = None,
    overwrite: flags.Overwrite = False,
    json: flags.Json = False,
    seed: Annotated[int, flag(None, "N", "Another seed gives other cells; 0 by default.")] = 0,
) -> None:
    """Simulate colonies of fast and slow cells, fit them, and write a report."""
    runtime.configure()
    from lemjax.simulation import PRESETS, simulate

    out = out or (Path(_FOLDER) if overwrite else _unused_folder())
    source = f"{_COLONIES} simulated colonies of the {_PRESET} model, grown for {_END_TIME} min"
    command = shlex.join(["lemjax", *context.obj])
    delivery = Delivery(command=command, inputs=[source], out=out, overwrite=overwrite, json=json)
    delivery.refuse_early()
    forest = simulate(_PRESET, end_time=_END_TIME, roots=_COLONIES, seed=seed, time_unit="min")
    console.note(f"fitting {source}, with their states hidden")
    fit_forest(forest, {"seed": seed, "intervals": True}, delivery)
    truth: Any = PRESETS[_PRESET]
    console.note(
        f"the true means are {truth.mean[0]:g} and {truth.mean[1]:g} min, and a daughter switches "
        f"state with probability {truth.transition[0, 1]:g}\n"
        f"next: open {out / 'report.html'} in a browser, or run lemjax fit on your own file"
    )


def _unused_folder() -> Path:
    names = chain([_FOLDER], (f"{_FOLDER}-{number}" for number in count(2)))
    return Path(next(name for name in names if not os.path.lexists(name)))
