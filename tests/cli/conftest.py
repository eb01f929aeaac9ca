import json
import os
import signal
import subprocess
import sys
from typing import NamedTuple

import pytest

from lemjax.cli import main, runtime
from lemjax.io import write_table
from lemjax.simulation import simulate_table


def _not_strict(constant):
    raise AssertionError(f"{constant} is not strict JSON")


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line, parse_constant=_not_strict) for line in self.out.splitlines()]

    @property
    def json(self):
        (record,) = self.records
        return record

    @property
    def words(self):
        """Standard output, whatever its wrapping and alignment."""
        return " ".join(self.out.split())


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def lemjax(capsys, monkeypatch, tmp_path):
    """Run a command in this process, in an empty folder, and leave JAX's settings alone."""
    monkeypatch.setattr(runtime, "configure", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        ran = Ran(main([str(argument) for argument in arguments]), *capsys.readouterr())
        assert ran.status == status, ran.err
        return ran

    return run


@pytest.fixture
def python(tmp_path):
    """Run Python in a new process, with a cache folder of its own and none of JAX's variables."""

    def run(*arguments, stdout=subprocess.PIPE, **variables):
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
        homes = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
        return subprocess.run(
            [sys.executable, *map(str, arguments)],
            env=kept | homes | variables,
            cwd=tmp_path,
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
            timeout=600,
        )

    return run


@pytest.fixture(scope="session")
def table():
    """Forty small colonies, with their numbers in ``replicate``."""
    return simulate_table("fast-slow", end_time=130, replicates=40, seed=1)


@pytest.fixture(scope="session")
def colonies(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("colonies") / "colonies.csv"
    write_table(table, path)
    return path


@pytest.fixture(scope="session")
def cells(table, tmp_path_factory):
    """Six of the colonies, in minutes, with their rows reversed."""
    path = tmp_path_factory.mktemp("cells") / "cells.csv"
    write_table(table[table["replicate"] < 6][::-1].assign(time_unit="min"), path)
    return path
