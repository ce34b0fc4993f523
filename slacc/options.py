"""Declare an option once, for Python, the command line and the config. It must import quickly."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any


def option(
    default: Any, help: str, *, flag: str = "", choices: Sequence[str] = (), **notes: Any
) -> Any:
    """A dataclass field. Its flag is its name with hyphens, unless `flag` gives another."""
    return field(default=default, metadata={"help": help, "flag": flag, "choices": choices} | notes)
