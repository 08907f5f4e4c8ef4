"""``python -m smkem`` is the ``smkem`` command."""

import sys

from smkem._cli import main

if __name__ == "__main__":
    sys.exit(main())
