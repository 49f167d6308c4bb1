"""``python -m pp_switching`` is the ``pp-switching`` command."""

import sys

from pp_switching.cli import main

if __name__ == "__main__":
    sys.exit(main())
