"""Results go to standard output, and all else to standard error, as plain text without markup."""

import io
import json
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from lemjax.errors import DataWarning, InputError

# A label in a file could otherwise move the cursor or recolour the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_warned: set[str] = set()


@contextmanager
def prepared() -> Iterator[None]:
    """Set the streams and Python's warnings up for one command."""
    _warned.clear()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        # A full or damaged cache costs only the time to compile again.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        yield


def _printable(text: str) -> str:
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def show(text: str) -> None:
    try:
        print(_printable(text), flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write to standard output: {error.strerror}") from None


def show_json(content: Any) -> None:
    """One line of strict JSON."""
    show(json.dumps(content, allow_nan=False))


def note(text: str) -> None:
    print(_printable(text), file=sys.stderr, flush=True)


def warn(messages: Iterable[str]) -> None:
    """Print each warning that this command has not printed yet."""
    for message in messages:
        if message not in _warned:
            _warned.add(message)
            note(f"warning: {message}")


@contextmanager
def passing_warnings() -> Iterator[None]:
    """Print the warnings of a call whose result does not keep them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield
    warn(str(warning.message) for warning in caught)
