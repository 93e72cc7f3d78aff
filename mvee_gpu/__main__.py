"""Entry point of `python -m mvee_gpu`."""

import sys

from mvee_gpu.cli import main

if __name__ == "__main__":
    sys.exit(main())
