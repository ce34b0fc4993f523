"""The entry point of the `slacc` command, which turns errors into short messages."""

import os
import sys
import textwrap
import warnings

from slacc.cli.arguments import app
from slacc.exceptions import InputError

_TRACEBACK = "SLACC_TRACEBACK"


def main() -> None:
    """Run a command, and turn whatever stops it into a short message."""
    if len(sys.argv) <= 3 and sys.argv[-1] in ("-h", "--help"):
        app(prog_name="slacc")  # Help has nothing to clean up, and is quicker without that import.
        return
    from slacc._files import Stopped, stopping_cleanly

    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    try:
        with stopping_cleanly():
            app(prog_name="slacc")
    except (Exception, Stopped) as error:
        if os.environ.get(_TRACEBACK, "0") not in ("", "0"):
            raise
        if isinstance(error, Stopped):
            print(error, file=sys.stderr)
            sys.exit(error.exit_status)
        sys.exit(f"Error: {_explained(error)}")


def _explained(error: Exception) -> str:
    """Word an error for the user, with advice if it was not expected."""
    if isinstance(error, InputError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return str(error) or "out of memory"
    detail = textwrap.shorten(f"{type(error).__name__}: {error}", 300)
    return (
        f"slacc met a problem that it did not expect ({detail}). "
        f"To see the traceback, run the command again with {_TRACEBACK}=1 in the environment."
    )
