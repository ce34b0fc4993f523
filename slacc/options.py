"""The options of reading, fitting and writing, each declared once for every entry point.

This module must import quickly, since `slacc --help` and Snakemake load it.
"""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from enum import StrEnum
from numbers import Number
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slacc import limits
from slacc.exceptions import InputError, listed
from slacc.formats import WRITERS
from slacc.kinds import OWN_REPRESENTATION, REPRESENTATIONS, SPECTRAL

if TYPE_CHECKING:
    from slacc.formats.record import Hints

NOT_CORRELATIONS = tuple(OWN_REPRESENTATION)  # These are held as they are, with their diagonal.
KINDS = ("timeseries", "correlation", "fisher-z", *NOT_CORRELATIONS, "image")
FOLDS = 5  # This is for `--select cv`.
HALVINGS = 3  # This is for `--select stability`.
_STABILITY_CANDIDATES = (2, 3, 4, 5, 6, 8, 10, 14, 20, 30)
DISTANCES = ("euclidean", "correlation", "manhattan")
_FEWEST_PERMUTATIONS = 100  # With fewer, no p-value could pass the correction for five levels.


class Heading(StrEnum):
    """The headings of a command's help, in the order in which they are shown."""

    MAIN = "Main options"
    MODEL = "The model"
    TESTS = "The tests"
    OUTPUT = "Output"
    TABLE = "The subjects table"
    FILES = "Reading the files"
    MISSING = "Missing data"
    IMAGES = "4D images"
    OTHER = "Other options"


def option(
    default: Any,
    heading: Heading,
    help: str,
    *,
    flag: str = "",
    choices: Sequence[str] = (),
) -> Any:
    """Declare an option as a field of a dataclass.

    Parameters
    ----------
    default : object
        The value if the user gives none.
    heading : Heading
        Where the help shows the option. A reading option under `Heading.IMAGES` is in the config's
        section `images`, and any other is in `study`.
    help : str
        What the option does, in whole sentences.
    flag : str, optional
        The flag on the command line. By default it is the field's name, with hyphens.
    choices : sequence of str, optional
        The values that are allowed, in Python, on the command line and in the config.
    """
    metadata = {
        "heading": heading,
        "help": help,
        "flag": flag,
        "choices": choices,
        "section": "images" if heading == Heading.IMAGES else "study",
    }
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class ReadingOptions:
    """How a study's table and files are read, by `read_study`, the commands and the workflow."""

    input: str | None = option(
        None,
        Heading.MAIN,
        "The kind of value in the files. Use counts for streamlines, sparse where 0 means that "
        "there is no edge (mean FA, thresholded correlations), covariance also for precisions, "
        "and symmetric for any other measure. By default, this is the model's kind; for a new "
        "model, time series and correlations are recognized from the files.",
        choices=KINDS,
    )
    encoding: str | None = option(
        None,
        Heading.FILES,
        "The text encoding of the input files if it is not Unicode, such as cp1250 or shift_jis.",
    )
    na_values: Sequence[str] = option(
        (),
        Heading.MISSING,
        "A code that marks a missing covariate, such as -9999. For several codes, repeat the "
        "option or put commas between them.",
    )
    variable: str | None = option(
        None, Heading.FILES, "The array, block or column to read from files that hold several."
    )
    stack: Path | None = option(
        None,
        Heading.FILES,
        "Read all scans from this one file, instead of from the path column. Its path is relative "
        "to the table. If the file has no ids, its scans must be in the same order as the table.",
    )
    edge_order: str | None = option(
        None,
        Heading.FILES,
        "The order of the edges in vectors that have no names: row by row through the lower or "
        "the upper triangle. A diagonal is recognized without this if it is constant.",
        choices=("lower", "upper", "lower-with-diagonal", "upper-with-diagonal"),
    )
    orientation: str | None = option(
        None,
        Heading.FILES,
        "The layout of time series. By default, each row is a time point, unless the labels in "
        "the file show otherwise.",
        choices=("time-by-regions", "regions-by-time"),
    )
    symmetrize: bool = option(
        False,
        Heading.FILES,
        "Average each matrix with its transpose, as probabilistic tractography needs.",
    )
    region_names: Path | None = option(
        None,
        Heading.FILES,
        "The atlas's table of indices and names. It names the regions of files that have no names.",
    )
    drop_regions: Sequence[str] = option(
        (),
        Heading.MISSING,
        "Leave out this region, given by its name or its label value. If the regions have no label "
        "values, a number is the region's place from 1. Repeat the option for more regions.",
        flag="--drop-region",
    )
    skip_incomplete: bool = option(
        False,
        Heading.MISSING,
        "Leave out each scan whose file, id, region, edge or covariate of the formula is missing.",
    )
    missing: str = option(
        "error",
        Heading.MISSING,
        "What to do about missing regions and edges. With keep, they stay missing in the output, "
        "and no scan is left out because of them.",
        choices=("error", "keep"),
    )
    where: Sequence[str] = option(
        (),
        Heading.TABLE,
        "Keep only the rows that meet a condition, such as 'group=control,MCI', 'site!=NYU' or "
        "'mean_fd<0.2'. Repeat the option for conditions that must all hold.",
    )
    subject_column: str = option(
        "subject", Heading.TABLE, "The column that holds the participants' ids."
    )
    site_column: str = option("site", Heading.TABLE, "The column that holds the sites.")
    path_column: str = option(
        "path", Heading.TABLE, "The column that holds the paths of the files."
    )
    path_pattern: str | None = option(
        None,
        Heading.TABLE,
        "Find the files by a pattern, such as 'sub-{subject}/func/*_relmat.tsv', instead of by the "
        "path column. Any column of the table or BIDS entity may stand in braces. With an entity "
        "such as {session}, {task} or {run}, each match is a scan.",
    )
    atlas: Path | None = option(
        None, Heading.IMAGES, "Read the files as 4D images, and parcellate them with this atlas."
    )
    confound_columns: Sequence[str] = option(
        (),
        Heading.IMAGES,
        "Regress out this column of the confounds files, which the table lists in its column "
        "`confounds`. Repeat the option for more, or give a pattern such as 'cosine*'. By default, "
        "all columns are regressed out, unless the file is fMRIPrep's.",
        flag="--confound",
    )
    confound_strategy: str | None = option(
        None,
        Heading.IMAGES,
        "Regress out one of nilearn's sets of fMRIPrep confounds. Add +gsr for the global signal. "
        "Give none if the images need no cleaning.",
        choices=(
            *("none", "simple", "simple+gsr", "scrubbing", "scrubbing+gsr"),
            *("compcor", "compcor+gsr"),
        ),
    )
    high_pass: float | None = option(
        None,
        Heading.IMAGES,
        "Filter out the frequencies below this one, in Hz, such as 0.01. The repetition time comes "
        "from each image's JSON sidecar, or else from its header.",
    )
    low_pass: float | None = option(
        None, Heading.IMAGES, "Filter out the frequencies above this one, in Hz, such as 0.1."
    )
    confounds_pattern: str | None = option(
        None,
        Heading.IMAGES,
        "Find the confounds files by a path pattern, instead of by the column `confounds`.",
    )
    mask_pattern: str | None = option(
        None,
        Heading.IMAGES,
        "A path pattern for each image's brain mask, or one mask for all. By default, fMRIPrep's "
        "mask beside the image is used.",
    )
    min_coverage: float = option(
        0.5, Heading.IMAGES, "The share of a region's voxels that must have signal."
    )

    def __post_init__(self) -> None:
        for each in fields(self):
            choices = each.metadata["choices"]
            value = getattr(self, each.name)
            if choices and value not in (each.default, *choices):
                raise InputError(f"{each.name} must be one of {listed(choices)}, got {value!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"There is no text encoding {self.encoding!r}.") from None
        if self.stack and (self.path_pattern or self.stated_kind == "image"):
            raise InputError(
                "A stack holds all scans, so it cannot be used with a path pattern or images."
            )
        if not 0 <= self.min_coverage <= 1:
            raise InputError(f"min_coverage must be from 0 to 1, got {self.min_coverage!r}.")
        band = [each for each in (self.high_pass, self.low_pass) if each is not None]
        if not all(each > 0 for each in band) or band != sorted(set(band)):
            raise InputError(
                "--high-pass and --low-pass are the lower and the upper end of the band, in Hz and "
                f"above 0, such as 0.01 and 0.1. Got {self.high_pass} and {self.low_pass}."
            )

    @classmethod
    def of(cls, **given: Any) -> "ReadingOptions":
        """Make the options from values as users write them in Python or YAML.

        An option may also be given under the name of its flag, such as `drop_region`.
        """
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
        """The kind of value that the user stated or implied, if any."""
        return self.input or ("image" if self.atlas else None)

    @property
    def hints(self) -> "Hints":
        """The options that the formats' readers take, which have the same names there."""
        from slacc.formats.record import Hints  # pandas is slow to import.

        shared = {each.name for each in fields(Hints)}
        return Hints(**{name: value for name, value in vars(self).items() if name in shared})


@dataclass(frozen=True)
class FitOptions:
    """The settings of the model that a command fits."""

    formula: str | None = option(
        None,
        Heading.MAIN,
        "The covariate effects to keep, such as 'age + I(age**2) + sex'. By default, the effects "
        "of all other columns of the table are kept, except those of --remove and --fit-on. If one "
        "other than age or sex differs clearly between sites, a formula is needed.",
    )
    remove: str | None = option(
        None,
        Heading.MODEL,
        "The covariate effects to take out, such as 'mean_fd', written like a formula. The saved "
        "model removes the same effects from new scans.",
    )
    fit_on: str | None = option(
        None,
        Heading.MODEL,
        "Learn the sites only from the scans with this value in a column, such as group=control, "
        "and harmonize everyone.",
    )
    patterns: str | None = option(
        None,
        Heading.MAIN,
        "The number of patterns, or candidates to choose from, such as 10,20,40. The default is "
        "20, or half the number of regions if that is smaller.",
    )
    select: str = option(
        "bic",
        Heading.MODEL,
        "The criterion that chooses among the candidates of --patterns. If you give no "
        "candidates, stability tries numbers from 2 to 30.",
        choices=("bic", "ebic", "cv", "stability"),
    )
    representation: str | None = option(
        None,
        Heading.MODEL,
        "How correlations are modelled. The default is spectral, which returns valid correlation "
        "matrices.",
        choices=REPRESENTATIONS,
    )
    harmonization: str = option(
        "pooled",
        Heading.MODEL,
        "The harmonization method: pooled is this project's, and paper is the published one.",
        choices=("pooled", "paper"),
    )
    reference_site: str | None = option(
        None, Heading.MODEL, "Harmonize towards this site, and leave its data unchanged."
    )
    max_iter: int = option(500, Heading.MODEL, "The largest number of iterations of a fit.")

    def __post_init__(self) -> None:
        parts = [] if self.patterns is None else self.patterns.split(",")
        if not all(part.strip().isdecimal() and int(part) > 0 for part in parts):
            raise InputError(f"--patterns must be like 20 or 10,20,40, got {self.patterns!r}.")

    @property
    def terms(self) -> str | None:
        """The kept and the removed terms, as one formula. None stands for all columns."""
        if self.formula is None or not self.remove:
            return self.formula
        parts = (self.formula, self.remove)
        return " + ".join(f"({part.strip().removeprefix('~') or 1})" for part in parts)

    @property
    def candidates(self) -> list[int]:
        """The numbers of patterns that were asked for, in ascending order."""
        return sorted(set(map(int, self.patterns.split(",")))) if self.patterns else []

    def candidates_for(self, n_regions: int) -> list[int]:
        """Return the numbers of patterns that were asked for, or else the default for a study."""
        if self.select == "stability" and not self.candidates:
            return [count for count in _STABILITY_CANDIDATES if count < n_regions]
        candidates = self.candidates or [default_n_patterns(n_regions)]
        check_n_patterns(candidates[-1], n_regions)
        return candidates

    def representation_for(self, kind: str) -> str:
        """Return the representation in which a kind of value is modelled."""
        return OWN_REPRESENTATION.get(kind, self.representation or SPECTRAL)


@dataclass(frozen=True)
class OutputOptions:
    """How the harmonized matrices are written."""

    format: str = option(
        "tsv",
        Heading.OUTPUT,
        "The file format. These have a file for each scan: tsv is text with region names, txt is "
        "bare numbers, npy is quick to write and read, bids is a derivative data set, and cifti "
        "needs CIFTI input. These have all scans in one file: npz for Python, mat for MATLAB, and "
        "table, with a row for each scan, for R.",
        choices=tuple(WRITERS),
    )
    valid_correlation: bool = option(
        False,
        Heading.OUTPUT,
        "Make each correlation matrix positive semidefinite. Those of the spectral representation "
        "always are.",
    )


@dataclass(frozen=True)
class ReportOptions:
    """Whether a report is written, and what it knows of the regions."""

    report: bool = option(
        False,
        Heading.MAIN,
        "Also evaluate the harmonization on held-out participants, find the stable patterns, and "
        "write report.html.",
    )
    regions: Path | None = option(
        None,
        Heading.OUTPUT,
        "A table that describes the regions in the report. It has the column region, and any of "
        "name, network, x, y and z. An atlas image gives their positions instead.",
    )


@dataclass(frozen=True)
class EvaluationOptions:
    """How a harmonization is evaluated. The defaults are those of --report."""

    splits: int = 8
    test_fraction: float = 0.3
    permutations: int = 1000
    resamples: int = 12
    seed: int = 0
    gamma: float = 0.5  # of the extended BIC
    folds: int = FOLDS


@dataclass(frozen=True)
class AssociationOptions:
    """What `slacc associate` and the workflow's rule `associate` test, and how."""

    formula: str | None = option(
        None,
        Heading.MAIN,
        "The terms to test, such as 'diagnosis + age + sex'. Each is adjusted for site and for the "
        "others. By default, each other column of the table is a term, or for a harmonized folder "
        "each column that its model used.",
    )
    reference: Sequence[str] = option(
        (),
        Heading.MAIN,
        "The level of a category that the others are compared with, such as group=control. By "
        "default, it is the first in sorted order. Repeat the option for more columns.",
    )
    pairwise: bool = option(
        False,
        Heading.TESTS,
        "Compare every pair of a category's levels. A term's comparisons are corrected together.",
    )
    measures: bool = option(
        False,
        Heading.TESTS,
        "Write each scan's mean connectivity and graph measures to measures.tsv, and test them.",
    )
    family: str | None = option(
        None,
        Heading.TESTS,
        "The column that names each participant's family. By default, a column with a name such "
        "as family_id is used. With none, all participants are taken to be unrelated.",
    )
    between: Sequence[str] = option(
        (),
        Heading.TESTS,
        "Estimate this term from the differences between participants, although it also changes "
        "between their scans, as age does. Repeat the option for more.",
    )
    within: Sequence[str] = option(
        (),
        Heading.TESTS,
        "Estimate this term from the changes within participants, even if it hardly changes. "
        "Repeat the option for more.",
    )
    permutations: int = option(
        5000,
        Heading.TESTS,
        "The number of random sign flips for the family-wise p-values, from "
        f"{_FEWEST_PERMUTATIONS} to {limits.PERMUTATIONS:,}.",
    )
    threshold: float = option(
        0.001,
        Heading.TESTS,
        "The two-sided p-value that an edge must pass to join a component of the network-based "
        "statistic. Choose it before you see the results.",
    )
    distance: str = option(
        "euclidean",
        Heading.TESTS,
        "The distance between scans, for the test of the whole connectome. With none, that test "
        "is skipped.",
        choices=(*DISTANCES, "none"),
    )
    scale: str = option(
        "auto",
        Heading.TESTS,
        "With auto, correlations and covariances are tested as Fisher z of the correlation, counts "
        "as square roots, and sparse values where they are not zero. With as-given, the values "
        "are not transformed.",
        choices=("auto", "as-given"),
    )
    patterns: int | None = option(
        None,
        Heading.TESTS,
        "The number of patterns in each fit of the search for stable patterns. With 0, no pattern "
        "is tested. By default, the stable patterns of the harmonization are used if it has any "
        "on record, and otherwise this is 20, or half the number of regions if that is smaller.",
    )
    seed: int = option(0, Heading.TESTS, "The random seed of the permutations and the subsamples.")

    def __post_init__(self) -> None:
        fewest = 120 if self.measures else _FEWEST_PERMUTATIONS  # The measures are a sixth level.
        for name, least in {"permutations": fewest, "patterns": 0, "seed": 0}.items():
            if (value := getattr(self, name)) is not None and value < least:
                raise InputError(f"--{name} must be {least} or more, got {value}.")
        limits.check(self.permutations, limits.PERMUTATIONS, "permutations", "--permutations")
        if not 0 < self.threshold <= 0.05:
            raise InputError(
                f"--threshold must be a p-value above 0 and at most 0.05, got {self.threshold}."
            )


@dataclass(frozen=True)
class NormsOptions:
    """The settings of the norms that `slacc fit-norms` and the workflow's target `norms` fit."""

    formula: str | None = option(
        None,
        Heading.MAIN,
        "The covariates that the norms follow, such as 'bs(age, df=4) + sex'. By default, they are "
        "all other columns of the table.",
    )
    patterns: int | None = option(
        None,
        Heading.MODEL,
        "The number of patterns in each fit of the search for stable patterns. With 0, none is "
        "scored. The default is 20, or half the number of regions if that is smaller.",
    )


@dataclass(frozen=True)
class RunOptions:
    """How a command runs."""

    allow: Sequence[str] = option(
        (),
        Heading.OTHER,
        "Override one stop, given as CAUSE or CAUSE=NAME, such as values=age. A stop's message "
        "ends with its flag. Repeat the option for more.",
    )
    overwrite: bool = option(
        False,
        Heading.OUTPUT,
        "Replace results in --out that are not those of the same command on the same table.",
    )
    strict: bool = option(
        False, Heading.OTHER, "Stop at a note about the study too, and write nothing."
    )
    jobs: int | None = option(
        None, Heading.OTHER, "The number of cores to use. By default, all are used."
    )

    def __post_init__(self) -> None:
        if self.jobs is not None and self.jobs < 1:
            raise InputError(f"--jobs must be 1 or more, got {self.jobs}.")


def default_n_patterns(n_regions: int) -> int:
    """Return the number of patterns that a command fits if the user gives none."""
    return min(20, n_regions // 2)


def check_n_patterns(n_patterns: int, n_regions: int) -> None:
    """Refuse a value of --patterns that is too large for the study."""
    if n_patterns >= n_regions:
        raise InputError(f"--patterns must be below the {n_regions} regions, got {n_patterns}.")


def _as_type(value: Any, annotation: Any) -> Any:
    """Convert a value to its option's type, such as one name to a tuple of names."""
    if annotation == Sequence[str]:
        return tuple(map(str, [value] if isinstance(value, str | Number) else value))
    if annotation == Path | None:
        return Path(value).expanduser()
    return str(value) if isinstance(value, Path) else value
