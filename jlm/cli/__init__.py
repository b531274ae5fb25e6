"""The `jlm` command."""

import os
import re
import sys
import warnings
from collections.abc import Sequence

from jlm.cli._arguments import parser

__all__ = ["main"]

_OUT_OF_MEMORY = "Out of memory. Fit fewer rows or regimes."
# On the CPU, PyTorch raises a plain RuntimeError, in words that depend on the system.
_FAILED_ALLOCATION = re.compile(r"OutOfMemoryError|out of memory|can't allocate memory|not enough memory|bad.alloc")


def _report(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    print(f"jlm: {kind}: {''.join(sign if sign.isprintable() else '?' for sign in text)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parser().parse_args(argv)
    try:
        from jlm.cli._commands import COMMANDS, as_flags  # Late, so that --help does not wait for PyTorch.

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            report = COMMANDS[arguments.command](arguments)
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            _report("warning", as_flags(message))
        encoding = sys.stdout.encoding or "utf-8"
        print(report.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # The reader, such as `head`, has all it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except ValueError as error:
        _report("error", as_flags(str(error)))
        return 1
    except (ImportError, MemoryError, OSError) as error:
        _report("error", str(error) or _OUT_OF_MEMORY)
        return 1
    except RuntimeError as error:
        if not _FAILED_ALLOCATION.search(f"{type(error).__name__}: {error}"):
            raise
        _report("error", _OUT_OF_MEMORY)
        return 1
    except KeyboardInterrupt:
        _report("error", "Interrupted.")
        return 130
    return 0
