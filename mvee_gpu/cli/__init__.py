"""The `mvee-gpu` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from mvee_gpu import __version__


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    parser = argparse.ArgumentParser(prog="mvee-gpu")
    parser.add_argument("--version", action="version", version=f"mvee-gpu {__version__}")
    fit = parser.add_subparsers(required=True).add_parser("fit", help="fit an ellipsoid to a file")
    fit.add_argument("file", type=Path)
    fit.add_argument("--eps", type=float, default=1e-6)
    fit.add_argument("--json", action="store_true")
    arguments = parser.parse_args(argv)

    from mvee_gpu.fit import mvee
    from mvee_gpu.io.read import read_points

    try:
        result = mvee(read_points(arguments.file), eps=arguments.eps)
    except (OSError, ValueError, TypeError, ImportError, EOFError) as error:
        print(f"mvee-gpu: {error}", file=sys.stderr)
        return 2
    print(result.to_json() if arguments.json else result)
    return 0 if result.converged else 3
