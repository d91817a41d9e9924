"""The same as `sdf-at train`."""

import sys

from sdf_at.cli import train
from sdf_at.cli.commands import exit_status

if __name__ == "__main__":
    sys.exit(exit_status(train.run, sys.argv[1:]))
