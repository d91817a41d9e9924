"""`python -m sdf_at` is the `sdf-at` command."""

import sys

from sdf_at.cli import main

if __name__ == "__main__":
    sys.exit(main())
