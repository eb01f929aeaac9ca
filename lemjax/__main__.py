"""``python -m lemjax`` is the command line."""

import sys

from lemjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
