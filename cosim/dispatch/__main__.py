"""`python -m cosim.dispatch`, which is the command `cosim dispatch`."""

import sys

from cosim.cli import main

if __name__ == "__main__":
    sys.exit(main(["dispatch", *sys.argv[1:]]))
