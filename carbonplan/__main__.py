"""``python -m carbonplan``."""

import sys

from carbonplan.cli import main

if __name__ == "__main__":
    sys.exit(main())
