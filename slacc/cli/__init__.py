"""The `slacc` command."""

from slacc.cli.arguments import app, main

__all__ = ["app", "main"]
