"""The commands' arguments and help. The work is imported late, so that --help is quick."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from slacc import __version__
from slacc.cli.flags import with_flags
from slacc.options import FitOptions, OutputOptions, ReadingOptions, ReportOptions, RunOptions

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


Model = Annotated[Path, Argument(metavar="MODEL", help="A model file.")]
Subjects = Annotated[
    Path,
    Argument(
        metavar="SUBJECTS",
        help="A table with the columns subject, site, path (relative to the table) and covariates.",
    ),
]


_SET_BY_MODEL = ["drop_regions"]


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
@with_flags()
def harmonize(
    subjects: Subjects,
    out: Annotated[Path, Option(help="The folder for the matrices, model.npz and the tables.")],
    fitting: FitOptions,
    output: OutputOptions,
    reporting: ReportOptions,
    run: RunOptions,
    reading: ReadingOptions,
) -> None:
    """Fit a model to a study, and write everyone's harmonized matrices."""
    from slacc.cli.console import console
    from slacc.cli.harmonize import harmonize

    with console(run) as running:
        harmonize(subjects, out, fitting, output, reporting, reading, running)


@app.command()
@with_flags()
def check(
    subjects: Subjects, fitting: FitOptions, run: RunOptions, reading: ReadingOptions
) -> None:
    """Read a study, describe it and give every warning. Nothing is fitted."""
    from slacc.cli.check import check
    from slacc.cli.console import console

    with console(run) as running:
        check(subjects, fitting, reading, running)


@app.command()
@with_flags()
def fit(
    subjects: Subjects,
    out: Annotated[Path, Option(help="The model file to write, such as model.npz.")],
    fitting: FitOptions,
    run: RunOptions,
    reading: ReadingOptions,
) -> None:
    """Fit a model to a study, and save it."""
    from slacc.cli import actions
    from slacc.cli.console import console

    with console(run) as running:
        actions.fit(subjects, out, fitting, reading, running)


@app.command()
@with_flags(omit=_SET_BY_MODEL)
def apply(
    model: Model,
    subjects: Subjects,
    out: Annotated[Path, Option(help="The folder for <subject>.tsv and subjects.tsv.")],
    output: OutputOptions,
    run: RunOptions,
    reading: ReadingOptions,
) -> None:
    """Harmonize subjects with a saved model.

    The matrices written are of the input's kind, or correlations if it was series or images.
    """
    from slacc.cli.console import console
    from slacc.cli.harmonize import apply

    with console(run) as running:
        apply(model, subjects, out, output, reading, running)


@app.command()
@with_flags(omit=_SET_BY_MODEL)
def add_sites(
    model: Model,
    subjects: Subjects,
    out: Annotated[Path, Option(help="The new model file to write.")],
    run: RunOptions,
    reading: ReadingOptions,
) -> None:
    """Teach a saved model new sites, from their subjects alone."""
    from slacc.cli import actions
    from slacc.cli.console import console

    with console(run) as running:
        actions.add_sites(model, subjects, out, reading, running)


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
