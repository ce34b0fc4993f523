"""The commands' arguments and help. The work is imported late, so that --help is quick."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from slacc import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Kind(StrEnum):
    TIMESERIES = "timeseries"
    CORRELATION = "correlation"
    FISHER_Z = "fisher-z"
    SYMMETRIC = "symmetric"
    IMAGE = "image"


class Representation(StrEnum):
    FISHER_Z = "fisher-z"
    MATRIX_LOG = "matrix-log"


class Criterion(StrEnum):
    BIC = "bic"
    EBIC = "ebic"
    CV = "cv"


class Harmonization(StrEnum):
    POOLED = "pooled"
    PAPER = "paper"


Model = Annotated[Path, Argument(metavar="MODEL", help="A model file.")]
Subjects = Annotated[
    Path,
    Argument(
        metavar="SUBJECTS",
        help="A table with the columns subject, site, path (relative to the table) and covariates.",
    ),
]
Input = Annotated[
    Kind | None,
    Option(
        "--input",
        help="What the files hold; symmetric is any measure, modelled as it is. By default the "
        "model's kind, or for a new model time series or correlations, told from the files.",
    ),
]
SubjectColumn = Annotated[str, Option(help="The table's column of ids.")]
SiteColumn = Annotated[str, Option(help="The table's column of sites.")]
PathColumn = Annotated[str, Option(help="The table's column of files.")]
PathPattern = Annotated[
    str | None, Option(help="In place of that column, such as 'sub-{subject}/func/*_relmat.tsv'.")
]
SkipIncomplete = Annotated[
    bool, Option("--skip-incomplete", help="Leave out subjects who have a region without signal.")
]
AtlasFile = Annotated[Path | None, Option(help="A label atlas. The files are then 4D images.")]
Confounds = Annotated[
    list[str] | None,
    Option(
        "--confound",
        help="A column to regress out, of the files in the table's column `confounds`; "
        "repeat it for more. By default all.",
    ),
]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"slacc {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Remove site effects from brain connectivity matrices, with SLACC."""


@app.command()
def fit(
    subjects: Subjects,
    out: Annotated[Path, Option(help="The model file to write, such as model.npz.")],
    formula: Annotated[
        str | None,
        Option(
            help="The effects to keep, such as 'age + I(age**2) + sex'. By default every column."
        ),
    ] = None,
    patterns: Annotated[
        str | None,
        Option(
            help="The number of patterns, or candidates such as 10,20,40. "
            "By default 20, or half the regions if that is fewer."
        ),
    ] = None,
    select: Annotated[Criterion, Option(help="How to choose among candidates.")] = Criterion.BIC,
    kind: Input = None,
    representation: Annotated[
        Representation, Option(help="How correlations are modelled.")
    ] = Representation.FISHER_Z,
    harmonization: Annotated[
        Harmonization, Option(help="This project's map, or the published one.")
    ] = Harmonization.POOLED,
    reference_site: Annotated[
        str | None, Option(help="Harmonize towards this site, and leave its data unchanged.")
    ] = None,
    max_iter: Annotated[int, Option(help="The most iterations of a fit.")] = 500,
    drop_region: Annotated[
        list[str] | None,
        Option(help="A region to leave out, by name or by number from 1; repeat it for more."),
    ] = None,
    skip_incomplete: SkipIncomplete = False,
    subject_column: SubjectColumn = "subject",
    site_column: SiteColumn = "site",
    path_column: PathColumn = "path",
    path_pattern: PathPattern = None,
    atlas: AtlasFile = None,
    confound: Confounds = None,
) -> None:
    """Fit a model to a study, and save it."""
    from slacc.cli import actions

    layout = actions.TableLayout(subject_column, site_column, path_column, path_pattern)
    files = actions.Files(subjects, layout, kind, skip_incomplete, atlas, confound or [])
    model = actions.SLACC(
        formula=formula,
        harmonization=harmonization.value,
        reference_site=reference_site,
        max_iter=max_iter,
    )
    actions.fit(model, files, out, patterns, select.value, representation.value, drop_region or [])


@app.command()
def apply(
    model: Model,
    subjects: Subjects,
    out: Annotated[Path, Option(help="The folder for <subject>.tsv and subjects.tsv.")],
    valid_correlation: Annotated[
        bool, Option("--valid-correlation", help="Make each matrix positive semidefinite.")
    ] = False,
    kind: Input = None,
    skip_incomplete: SkipIncomplete = False,
    subject_column: SubjectColumn = "subject",
    site_column: SiteColumn = "site",
    path_column: PathColumn = "path",
    path_pattern: PathPattern = None,
    atlas: AtlasFile = None,
    confound: Confounds = None,
) -> None:
    """Harmonize subjects with a saved model.

    The matrices written are of the input's kind, or correlations if it was series or images.
    """
    from slacc.cli import actions

    layout = actions.TableLayout(subject_column, site_column, path_column, path_pattern)
    files = actions.Files(subjects, layout, kind, skip_incomplete, atlas, confound or [])
    actions.apply(model, files, out, valid_correlation)


@app.command()
def add_sites(
    model: Model,
    subjects: Subjects,
    out: Annotated[Path, Option(help="The new model file to write.")],
    kind: Input = None,
    skip_incomplete: SkipIncomplete = False,
    subject_column: SubjectColumn = "subject",
    site_column: SiteColumn = "site",
    path_column: PathColumn = "path",
    path_pattern: PathPattern = None,
    atlas: AtlasFile = None,
    confound: Confounds = None,
) -> None:
    """Teach a saved model new sites, from their subjects alone."""
    from slacc.cli import actions

    layout = actions.TableLayout(subject_column, site_column, path_column, path_pattern)
    files = actions.Files(subjects, layout, kind, skip_incomplete, atlas, confound or [])
    actions.add_sites(model, files, out)


@app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})
def run(
    context: typer.Context,
    demo: Annotated[bool, Option("--demo", help="Run offline, on a synthetic cohort.")] = False,
) -> None:
    """Run the whole workflow, with results under ./results.

    Other arguments go to Snakemake, as in `slacc run --cores 4 --configfile study.yaml`.
    `--profile slurm` uses the packaged SLURM profile.
    """
    from slacc.cli.workflow import run_workflow

    run_workflow(context.args, demo)
