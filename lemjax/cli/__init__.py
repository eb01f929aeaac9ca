"""The command line. Its modules import the library only inside commands, so help needs no JAX."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress

from lemjax.cli.interrupts import interruptible
from lemjax.errors import InputError

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, by default that of ``sys.argv``, and return its exit status."""
    try:
        with interruptible():
            return _run(None if arguments is None else list(arguments))
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain of the same pipe.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED


def _run(arguments: list[str] | None) -> int:
    from lemjax.cli import console
    from lemjax.cli.app import app

    try:
        with console.prepared():
            app(arguments, prog_name="lemjax", obj=sys.argv[1:] if arguments is None else arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    except InputError as error:
        console.note(f"error: {error}")
        return _BAD_INPUT
    except MemoryError:
        console.note("error: out of memory; lower --memory, or fit fewer cells at once")
        return _FAILED
    return 0
