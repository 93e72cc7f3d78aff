"""The `mvee-gpu` command. A subcommand's module, and NumPy with it, loads only when it runs."""

import errno
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from mvee_gpu.cli.arguments import Exit, parse
from mvee_gpu.runtime.printable import printable


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
        if not sys.stdout.isatty():  # the bytes of --output, where Windows would use its code page
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
    arguments = parse(argv)
    try:
        with warnings.catch_warnings(action="default"):
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
            code = import_module(f"{__name__}.{arguments.command}_command").run(arguments)
        sys.stdout.flush()
        return int(code)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exiting would complain
        return Exit.BROKEN_PIPE
    except KeyboardInterrupt:
        _say("interrupted")
        return Exit.INTERRUPTED
    except MemoryError as error:
        _say(f"out of memory{f' ({error})' * bool(str(error))}; free some, or fit a smaller part")
        return Exit.FAILURE
    except OSError as error:
        _say(f"{error.filename}: {error.strerror}" if error.filename else _of_stdout(error))
        return Exit.BAD_INPUT
    except (ValueError, TypeError) as error:
        _say(str(error))
        return Exit.BAD_INPUT
    except Exception as error:
        if os.environ.get("MVEE_GPU_DEBUG"):
            raise
        known = isinstance(error, (ImportError, RuntimeError))
        _say(str(error) if known else f"{type(error).__name__}: {error}")
        return Exit.FAILURE


def _of_stdout(error: OSError) -> str:
    """Every other file that is written is named in its error."""
    if error.errno not in (errno.ENOSPC, errno.EFBIG):
        return str(error)
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exiting would try again
    return f"standard output: {error.strerror}"


def _say(message: str) -> None:
    shown = "\n".join(map(printable, message.split("\n")))
    print(f"mvee-gpu: {shown}", file=sys.stderr)
