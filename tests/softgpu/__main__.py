"""Run a script, or with -m a module, as Python would, but on the soft GPU."""

import runpy
import sys

from tests.softgpu import install

install()
if sys.argv[1] == "-m":
    sys.argv = sys.argv[2:]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
else:
    sys.argv = sys.argv[1:]
    runpy.run_path(sys.argv[0], run_name="__main__")
