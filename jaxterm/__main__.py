"""`python -m jaxterm`, which is the `jaxterm` command, and needs no installing."""

import sys

from jaxterm.cli import main

if __name__ == "__main__":
    sys.exit(main())
