"""Linux's limit on the memory mappings of a process, which compiled programs use up.

A fit's program takes about 200 of the usual 65,530, and JAX keeps every program. At the limit, the
compiler ends the process with a segmentation fault.
"""

from pathlib import Path

_USABLE_SHARE = 0.75
"""The rest is for whatever else is compiled before the next look."""


def short_of_mappings() -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _USABLE_SHARE * limit
    except OSError:  # Other systems have neither the files nor the limit.
        return False
