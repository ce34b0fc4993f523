"""The options that concern a command's run and its output. It must import quickly."""

from dataclasses import dataclass
from pathlib import Path

from slacc.errors import InputError
from slacc.options import option


@dataclass(frozen=True)
class RunOptions:
    strict: bool = option(False, "Stop at a warning about the study, and write nothing.")
    jobs: int | None = option(None, "The cores to use. By default all.")

    def __post_init__(self) -> None:
        if self.jobs is not None and self.jobs < 1:
            raise InputError(f"--jobs must be 1 or more, got {self.jobs}.")


@dataclass(frozen=True)
class OutputOptions:
    format: str = option(
        "tsv", "Labelled text, or NumPy arrays, which are quicker.", choices=("tsv", "npy")
    )
    valid_correlation: bool = option(
        False, "Make each matrix positive semidefinite, as spectral's always are."
    )


@dataclass(frozen=True)
class ReportOptions:
    report: bool = option(
        False, "Also judge held-out subjects, find the stable patterns, and write report.html."
    )
    regions: Path | None = option(
        None, "For the report: a table with the column region, and any of name, network, x, y, z."
    )
