"""Compiled programs on disk, under names that need no tracing.

JAX's own cache is keyed by the traced program, so a second run would still spend a quarter of its
time tracing. Only the command line turns this on. Entries lie beside JAX's, packed alike.
"""

import gc
import hashlib
import os
import pickle
import platform
import re
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from lemjax.errors import InputError
from lemjax.fitting.mappings import short_of_mappings
from lemjax.io import atomic

_FOREIGN = re.compile(r"<class '(?!lemjax\.)| at 0x")
"""A user's class or function, whose code could change under the same name."""

_folder: Path | None = None
_loaded: dict[str, Callable] = {}
_locks: dict[str, threading.Lock] = {}


def keep_in(folder: Path) -> None:
    global _folder
    _folder = folder


def executable(function: Any, static: tuple, arguments: tuple, device: Any) -> Callable:
    """The jitted ``function``, with its first arguments given, for others shaped like these."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    about = static, function.__name__, structure, shapes, device.id
    _make_room(hash(about))
    name = _name(*about) if _folder else None
    if _folder is None or name is None:
        return lambda *arguments: function(*static, *arguments)
    with _locks.setdefault(name, threading.Lock()):
        if (found := _loaded.get(name)) is None:
            path = _folder / f"lemjax-{name}-cache"
            found = _load(path, device) or _save(path, function.lower(*static, *arguments))
            _loaded[name] = found
    return found


@cache
def _make_room(program: int) -> None:
    """Before a program's first use, drop all compiled code if there may be no room for more."""
    if short_of_mappings():
        _make_room.cache_clear()
        _loaded.clear()
        jax.clear_caches()
        gc.collect()


@lru_cache(maxsize=64)
def _name(static: tuple, *about: Any) -> str | None:
    """None for a program that must not be stored."""
    if _FOREIGN.search(repr(static)):
        return None
    return hashlib.sha256(repr((static, about, _environment())).encode()).hexdigest()


def _load(path: Path, device: Any) -> Callable | None:
    with suppress(Exception):  # Whatever is wrong with an entry, compiling anew mends it.
        code, arguments, results = pickle.loads(zlib.decompress(path.read_bytes()))
        return deserialize_and_load(code, arguments, results, execution_devices=[device])
    return None


def _save(path: Path, lowered: Any) -> Callable:
    compiled = lowered.compile()
    with suppress(InputError, ValueError, jax.errors.JaxRuntimeError):
        content = zlib.compress(pickle.dumps(serialize(compiled)), 1)
        atomic.write_bytes(path, content, overwrite=True)
    return compiled


@cache
def _environment() -> str:
    """All that could change compiled code: this package's files, the settings and the machine."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    sources = [(str(path), (about := path.stat()).st_mtime_ns, about.st_size) for path in files]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    device, features = jax.local_devices()[0], np.show_config("dicts")["SIMD Extensions"]
    machine = platform.node(), features, device.device_kind, device.client.platform_version
    versions = jax.__version__, jax.lib.__version__, np.__version__
    return hashlib.sha256(repr((sources, settings, machine, versions)).encode()).hexdigest()
