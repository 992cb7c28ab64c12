"""`python -m torchpt`."""

import sys

from torchpt.cli import main

if __name__ == "__main__":
    sys.exit(main())
