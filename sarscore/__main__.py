"""`python -m sarscore` is the `sarscore` command."""

import sys

from sarscore.cli import main

if __name__ == "__main__":
    sys.exit(main())
