"""The `slacc` command."""

import sys
import warnings

from slacc.cli.commands import app
from slacc.errors import InputError


def main() -> None:
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    try:
        app(prog_name="slacc")
    except (InputError, OSError, MemoryError) as error:
        sys.exit(f"Error: {str(error) or 'out of memory'}")
