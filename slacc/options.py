"""The options of reading, fitting and writing, each declared once for every entry point.

This module must import quickly, since `slacc --help` and Snakemake load it.
"""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from numbers import Number
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slacc.exceptions import InputError, listed
from slacc.kinds import OWN_REPRESENTATION, REPRESENTATIONS

# Declare an option once, for Python, the command line and the config. It must import quickly.


def option(
    default: Any, help: str, *, flag: str = "", choices: Sequence[str] = (), **notes: Any
) -> Any:
    """A dataclass field. Its flag is its name with hyphens, unless `flag` gives another."""
    return field(default=default, metadata={"help": help, "flag": flag, "choices": choices} | notes)


# The options of reading, for `read_study`, the commands and the config. It imports quickly.

if TYPE_CHECKING:
    from slacc.formats.record import Hints

NOT_CORRELATIONS = tuple(OWN_REPRESENTATION)  # held as they are, with their diagonal
KINDS = ("timeseries", "correlation", "fisher-z", *NOT_CORRELATIONS, "image")


@dataclass(frozen=True)
class ReadingOptions:
    """Two notes serve the workflow.

    `section` is where the config has the option, if not under `study`. `needed_by` lists the rules
    ahead of `cohort` that use it, so that an edit reruns no others.
    """

    input: str | None = option(
        None,
        "The kind of value in the files. Use counts for streamlines, sparse where 0 means that "
        "there is no edge (mean FA, thresholded correlations), covariance also for precisions, "
        "and symmetric for any other measure. By default, this is the model's kind; for a new "
        "model, time series and correlations are recognized from the files.",
        choices=KINDS,
        needed_by=["roster"],
    )
    encoding: str | None = option(
        None, "Of text that is not Unicode, such as cp1250 or shift_jis.", needed_by=["roster"]
    )
    na_values: Sequence[str] = option(
        (),
        "A code that marks a missing covariate, such as -9999; repeat it, or list more by commas.",
        needed_by=["roster"],
    )
    variable: str | None = option(None, "Which array, block or column, of files that hold several.")
    stack: Path | None = option(
        None,
        "One file that holds everyone, in place of the path column; relative to the table. "
        "Without ids, it follows the table's order.",
        needed_by=["roster"],
    )
    edge_order: str | None = option(
        None,
        "Of edge vectors without names: the triangle whose rows they run along. "
        "A diagonal is noticed if it is constant.",
        choices=("lower", "upper", "lower-with-diagonal", "upper-with-diagonal"),
    )
    orientation: str | None = option(
        None,
        "How series are saved. By default time by regions, unless their labels say otherwise.",
        choices=("time-by-regions", "regions-by-time"),
        needed_by=["roster"],
    )
    symmetrize: bool = option(
        False, "Average each matrix with its transpose, as probabilistic tractography needs."
    )
    region_names: Path | None = option(
        None, "The atlas's table of indices and names, for a new model of files that lack names."
    )
    drop_regions: Sequence[str] = option(
        (),
        "A region to leave out, by name or by number from 1; repeat it for more.",
        flag="--drop-region",
    )
    skip_incomplete: bool = option(
        False,
        "Leave out subjects who lack a file, an id, a region, an edge or a formula's covariate.",
    )
    missing: str = option(
        "error",
        "With keep, missing regions and edges stay missing, and cost no subject.",
        choices=("error", "keep"),
    )
    subject_column: str = option("subject", "The table's column of ids.", needed_by=["roster"])
    site_column: str = option("site", "The table's column of sites.", needed_by=["roster"])
    path_column: str = option("path", "The table's column of files.", needed_by=["roster"])
    path_pattern: str | None = option(
        None,
        "A pattern in place of the path column, such as 'sub-{subject}/func/*_relmat.tsv'. Any "
        "column of the table or BIDS entity may stand in braces. With an entity such as {session}, "
        "{task} or {run}, each match is a scan.",
        needed_by=["roster"],
    )
    atlas: Path | None = option(
        None, "A label atlas. The files are then 4D images.", section="images"
    )
    confound_columns: Sequence[str] = option(
        (),
        "A column to regress out, of the files in the table's column `confounds`; "
        "repeat it for more, or give a pattern such as 'cosine*'. By default all.",
        flag="--confound",
        section="images",
        needed_by=["roster", "parcellate"],
    )
    confound_strategy: str | None = option(
        None,
        "One of nilearn's ways to clean fMRIPrep's images; +gsr adds the global signal.",
        choices=("simple", "simple+gsr", "scrubbing", "scrubbing+gsr", "compcor", "compcor+gsr"),
        section="images",
        needed_by=["roster", "parcellate"],
    )
    confounds_pattern: str | None = option(
        None, "In place of the column `confounds`.", section="images", needed_by=["roster"]
    )
    mask_pattern: str | None = option(
        None,
        "Each image's brain mask, or one for all. By default fMRIPrep's, beside the image.",
        section="images",
        needed_by=["roster"],
    )
    min_coverage: float = option(
        0.5, "The share of each region that must have signal, in an image.", section="images"
    )

    def __post_init__(self) -> None:
        for each in fields(self):
            choices, value = each.metadata["choices"], getattr(self, each.name)
            if choices and value not in (each.default, *choices):
                raise InputError(f"{each.name} must be one of {listed(choices)}, got {value!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"There is no text encoding {self.encoding!r}.") from None
        if self.stack and (self.path_pattern or self.stated_kind == "image"):
            raise InputError("A stack holds everyone, so it goes with no path pattern or images.")
        if not 0 <= self.min_coverage <= 1:
            raise InputError(f"min_coverage must be from 0 to 1, got {self.min_coverage!r}.")

    @classmethod
    def of(cls, **given: Any) -> "ReadingOptions":
        """From values as people write them, in Python or YAML. A flag's name does as well."""
        known = {each.name: each for each in fields(cls)}
        known |= {f.metadata["flag"][2:].replace("-", "_") or f.name: f for f in fields(cls)}
        values = {}
        for name, value in given.items():
            if name not in known:
                close = difflib.get_close_matches(name, known, 1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise TypeError(f"There is no reading option {name!r}.{hint}")
            if value is not None and (name, value) != ("input", "auto"):
                values[known[name].name] = _as_type(value, known[name].type)
        return cls(**values)

    @property
    def stated_kind(self) -> str | None:
        return self.input or ("image" if self.atlas else None)

    @property
    def hints(self) -> "Hints":
        """The options that the formats' readers take, which have the same names there."""
        from slacc.formats.record import Hints  # pandas is slow to import

        shared = {each.name for each in fields(Hints)}
        return Hints(**{name: value for name, value in vars(self).items() if name in shared})


def _as_type(value: Any, annotation: Any) -> Any:
    if annotation == Sequence[str]:
        return tuple(map(str, [value] if isinstance(value, str | Number) else value))
    if annotation == Path | None:
        return Path(value).expanduser()
    return str(value) if isinstance(value, Path) else value


# The options of a fit, for every command that makes or plans one. It must import quickly.

FOLDS, HALVINGS = 5, 3


@dataclass(frozen=True)
class FitOptions:
    formula: str | None = option(
        None, "The effects to keep, such as 'age + I(age**2) + sex'. By default every column."
    )
    patterns: str | None = option(
        None,
        "The number of patterns, or candidates such as 10,20,40. "
        "By default 20, or half the regions if that is fewer.",
    )
    select: str = option(
        "bic",
        "How to choose among candidates. Stability brings its own, from 2 to 30, if none is given.",
        choices=("bic", "ebic", "cv", "stability"),
    )
    representation: str | None = option(
        None,
        "How correlations are modelled. By default spectral for harmonize, and fisher-z for fit.",
        choices=REPRESENTATIONS,
    )
    harmonization: str = option(
        "pooled", "This project's map, or the published one.", choices=("pooled", "paper")
    )
    reference_site: str | None = option(
        None, "Harmonize towards this site, and leave its data unchanged."
    )
    max_iter: int = option(500, "The most iterations of a fit.")

    def __post_init__(self) -> None:
        if not all(part.isdecimal() and int(part) > 0 for part in self._parts):
            raise InputError(f"--patterns must be like 20 or 10,20,40, got {self.patterns!r}.")

    @property
    def candidates(self) -> list[int]:
        """The numbers of patterns that were asked for, ascending."""
        return sorted({int(part) for part in self._parts})

    @property
    def _parts(self) -> list[str]:
        return [] if self.patterns is None else [part.strip() for part in self.patterns.split(",")]


# The options that concern a command's run and its output. It must import quickly.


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
