import sys
from pathlib import Path

import pytest

from lemjax.io import read

sys.path.append(str(Path(__file__).parent))


@pytest.fixture
def read_text(tmp_path):
    """Read text or bytes as the file ``cells.csv``."""

    def read_text(content, **options):
        path = tmp_path / "cells.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return read_text
