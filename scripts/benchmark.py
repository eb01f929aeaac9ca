"""Measure lemjax beside a C floor and other libraries, all in one run.

    python scripts/benchmark.py [CASE ...] [--data FOLDER]

Each measurement runs in a process of its own, so that flags, caches and memory do not carry over.
FOLDER holds the public tables yamauchi2022_glu37.csv and paper_continuous.csv.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent


class Run(NamedTuple):
    output: str
    seconds: float
    gigabytes: float


class Bench:
    def __init__(self, scratch: Path, data: Path | None) -> None:
        self.scratch, self.data = scratch, data
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp-simd"]
        subprocess.run(["cc", *flags, HERE / "floor.c", "-o", scratch / "floor", "-lm"], check=True)

    def floor(self) -> float:
        """The best of many runs. It rises on a busy machine, so each case reads it anew."""
        return min(float(self.run(self.scratch / "floor").output) for _ in range(10))

    def run(self, *command: Any, cache: str | None = None) -> Run:
        """A whole process. Its compilation cache is cold unless it is named a second time."""
        folder = self.scratch / cache if cache else tempfile.mkdtemp(dir=self.scratch)
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder)}
        with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
            start = time.perf_counter()
            process = subprocess.Popen(
                list(map(str, command)), stdout=output, stderr=errors, env=environment
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds, process.returncode = time.perf_counter() - start, status
            output.seek(0)
            errors.seek(0)
            if status:
                raise RuntimeError(f"{command} failed:\n{errors.read()}")
            unit = 1 if sys.platform == "darwin" else 1024
            return Run(output.read(), seconds, usage.ru_maxrss * unit / 1e9)

    def lemjax(self, *arguments: Any, cache: str | None = None) -> Run:
        return self.run(sys.executable, "-m", "lemjax", *arguments, cache=cache)

    def probe(self, name: str, *arguments: Any, setup: str = "command-line") -> dict[str, Any]:
        """One function of benchmark_probes.py, with its process's peak memory."""
        run = self.run(sys.executable, HERE / "benchmark_probes.py", setup, name, *arguments)
        return json.loads(run.output.splitlines()[-1]) | {"gigabytes": run.gigabytes}


def show(label: str, text: str) -> None:
    print(f"  {label:<46} {text}", flush=True)


def e_step(bench: Bench) -> None:
    """Warm two-state E-step with its M-step, 64 starts a device, in ns per cell per start"""
    for setup in ("one-core", "command-line", "library"):
        before, found, after = bench.floor(), bench.probe("e_step", setup=setup), bench.floor()
        floor, none, censoring = min(before, after), found["none"], found["censoring"]
        show(f"{setup}: none", f"{none:.1f} = {none / floor:.2f} x floor")
        show(f"{setup}: censoring", f"{censoring:.1f} = {censoring / none:.2f} x none")


def batch(bench: Bench) -> None:
    """1,000 fast-slow trees to time 220, censoring, 4 starts each"""
    table = bench.scratch / "trees.csv"
    made = bench.lemjax(
        "simulate", "fast-slow", "--end-time", 220, "--replicates", 1000, "--out", table
    )
    show("simulate and write", f"{made.seconds:.1f} s")
    command = (
        "fit",
        table,
        "--by",
        "replicate",
        "--correction",
        "censoring",
        "--restarts",
        4,
        "--json",
    )
    for name, extra in (("float64", ()), ("float32", ("--precision", "float32"))):
        run = bench.lemjax(*command, *extra)
        (bench.scratch / f"{name}.jsonl").write_text(run.output)
        show(
            f"fit from the CSV, cold cache, {name}", f"{run.seconds:.1f} s, {run.gigabytes:.2f} GB"
        )
    for label, value in bench.probe("batch_quality", bench.scratch).items():
        if label != "gigabytes":
            show(label, f"{value:.6g}")


def chains(bench: Bench) -> None:
    """One EM step on 160 chains of 70 cells, in ns per cell per start"""
    alone, ours = (bench.probe("chains_lemjax", setup=s) for s in ("one-core", "command-line"))
    for label, found in (("one core", alone), ("all cores", ours)):
        show(f"lemjax, {label}: 2 states, 2 dims", f"{found['states']:.0f}, {found['dims']:.0f}")
    for peer in ("hmmlearn", "dynamax"):
        if find_spec(peer) is None:
            show(peer, 'not installed; pip install ".[benchmark]"')
            continue
        for kind, value in bench.probe(f"chains_{peer}", setup="library").items():
            if kind in ours and kind != "gigabytes":
                show(f"{peer}: 2 {kind}", f"{value:.0f} = {value / ours[kind]:.1f} x all cores")


def scaling(bench: Bench) -> None:
    """Single forests, two states, censoring, default starts"""
    for shape in ("colony-100000", "colony-1000000", "chain-100000", "mixed-200000"):
        found = bench.probe("scaling", shape)
        show(
            shape,
            f"{1e9 * found['step'] / found['cells']:.0f} ns per cell per start, first step "
            f"{found['first']:.1f} s, fit {found['fit']:.1f} s, {found['gigabytes']:.2f} GB",
        )
    show("step on 1,000,000 over 100,000 cells", f"{bench.probe('tenfold')['ratio']:.1f}")


def commands(bench: Bench) -> None:
    """Whole commands on the public tables with a cold cache, and the fits again with a warm one"""
    if bench.data is None:
        show("skipped", "give --data")
        return
    colonies, paper = bench.data / "yamauchi2022_glu37.csv", bench.data / "paper_continuous.csv"
    for label, arguments in {
        "fit glu37": ("fit", colonies),
        "fit paper_continuous, 1,000 starts": (
            "fit",
            paper,
            "--dims",
            2,
            "--no-offset",
            "--restarts",
            1000,
        ),
        "compare glu37": ("compare", colonies),
    }.items():
        repeats = 2 if arguments[0] == "fit" else 1
        runs = [bench.lemjax(*arguments, "--json", cache=label) for _ in range(repeats)]
        found, times = json.loads(runs[0].output), [f"{run.seconds:.1f} s" for run in runs]
        score = (found[0] if isinstance(found, list) else found)["log_likelihood"]
        show(label, f"{', '.join(times)}; log-likelihood {score:.3f}")


def reading(bench: Bench) -> None:
    """lemjax.read on a CSV with shuffled rows"""
    for cells in (250_000, 1_000_000):
        show(f"{cells:,} cells", f"{bench.probe('reading', cells, bench.scratch)['seconds']:.2f} s")


CASES: dict[str, Callable[[Bench], None]] = {
    case.__name__.replace("_", "-"): case
    for case in (e_step, batch, chains, scaling, commands, reading)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; all by default"
    )
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {', '.join(sorted(unknown))}; choose from {', '.join(CASES)}")
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, "
        f"Python {platform.python_version()}, jax {version('jax')}"
    )
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), arguments.data)
        for name in arguments.cases or CASES:
            print(CASES[name].__doc__, flush=True)
            before = bench.floor()
            CASES[name](bench)
            show("C floor before and after, one core", f"{before:.2f}, {bench.floor():.2f} ns")


if __name__ == "__main__":
    main()
