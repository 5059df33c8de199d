"""`python -m kgfl_torch`, which is the same as `kgfl`."""

import sys

from kgfl_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
