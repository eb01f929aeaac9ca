import subprocess
import sys
from pathlib import Path

import pytest

LIMIT = Path("/proc/sys/vm/max_map_count")

# A program takes about 200 mappings, so these fits need more than are left. Shared anonymous
# mappings never merge.
NEARLY_FULL = f"""
import mmap
from pathlib import Path
import lemjax as lj

forest = lj.simulate("fast-slow", end_time=122, roots=4)
first = lj.fit(forest, states=2)
used = Path("/proc/self/maps").read_text().count("\\n")
taken = [mmap.mmap(-1, 1) for _ in range(int(Path("{LIMIT}").read_text()) - used - 1000)]
models = [dict(states=k, family=name) for k in (1, 2, 3) for name in ("gamma", "lognormal")]
for model in models:
    assert lj.fit(forest, **model).model is not None
table = lj.compare(forest, states=[2, 3, 4], dims=[1], sisters="independent").to_frame()
assert len(table) == 4
assert lj.fit(forest, states=2).log_likelihood == first.log_likelihood
"""


@pytest.mark.slow
def test_fits_go_on_when_the_process_is_short_of_memory_mappings():
    if not LIMIT.exists() or int(LIMIT.read_text()) > 2**20:
        pytest.skip("the system has no limit that is quickly reached")
    done = subprocess.run([sys.executable, "-c", NEARLY_FULL], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
