"""Declare the commands with their arguments and help, and run one or start Snakemake.

The dataclasses of `slacc.options` become flags, which the help shows under headings. Each command's
work is imported only when it runs, so that `slacc --help` is quick.
"""

import inspect
import os
import re
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from dataclasses import Field, fields, is_dataclass
from enum import Enum, StrEnum
from functools import cache, wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

from slacc import __version__
from slacc.exceptions import InputError
from slacc.options import (
    AssociationOptions,
    FitOptions,
    Heading,
    NormsOptions,
    OutputOptions,
    ReadingOptions,
    ReportOptions,
    RunOptions,
)

Command = Callable[..., None]

# The brackets around an option's choices differ between versions of Typer.
_CHOICES = re.compile(r"[\[<{]([\w+-]+(?:\|[\w+-]+)+)[\]>}]")

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


Model = Annotated[
    Path,
    Argument(metavar="MODEL", help="The model file that `slacc fit` or `slacc harmonize` wrote."),
]
Subjects = Annotated[
    Path,
    Argument(
        metavar="SUBJECTS",
        help="The subjects table. It has a row for each scan, with the columns subject, site and "
        "path, and any covariates. Paths are relative to the table.",
    ),
]


TableOrFolder = Annotated[
    Path,
    Argument(
        metavar="SUBJECTS",
        help="The subjects table of a study, or an output folder of `slacc harmonize`.",
    ),
]
_TRACEBACK = "SLACC_TRACEBACK"
_SET_BY_MODEL = ["drop_regions"]  # A saved model knows its regions.
_CONFIG_FLAGS = ("--configfile", "--configfiles")
_CORE_FLAGS = ("--cores", "-c", "--jobs", "-j", "--profile", "--executor", "-e")


def main() -> None:
    """Run a command, and turn whatever stops it into a short message."""
    if len(sys.argv) <= 3 and sys.argv[-1] in ("-h", "--help"):
        app(prog_name="slacc")  # Help has nothing to clean up, and is quicker without that import.
        return
    # OpenBLAS's threads would otherwise spin for a while after each product. NumPy loads it later.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    from slacc._files import Stopped, stopping_cleanly
    from slacc._utils import tune_process

    tune_process()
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


def command(*, omit: Sequence[str] = ()) -> Callable[[Command], Command]:
    """Declare a command, whose work is done by the function of the same name in `commands.py`.

    A parameter that is a dataclass of options gets a flag for each of its fields, except those in
    `omit`, and so do the options of the run and of the reading. That function receives a `Console`,
    which holds those two with `subjects` and `out`, and then the other parameters.
    """

    def decorate(declared: Command) -> Command:
        groups: dict[str, Any] = {}
        parameters = []
        for parameter in inspect.signature(declared, eval_str=True).parameters.values():
            if is_dataclass(parameter.annotation):
                groups[parameter.name] = parameter.annotation
            else:
                parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
        groups |= {"options": RunOptions, "reading": ReadingOptions}
        options = [each for group in groups.values() for each in fields(group)]
        options.sort(key=lambda each: list(Heading).index(each.metadata["heading"]))
        parameters += [_flag(each) for each in options if each.name not in omit]

        @wraps(declared)
        def work(**given: Any) -> None:
            given |= {name: _gather(group, given) for name, group in groups.items()}
            from slacc.cli import commands
            from slacc.cli.console import console

            shared = {name: given.pop(name) for name in ("subjects", "out", "reading", "options")}
            with console(declared.__name__.replace("_", "-"), **shared) as run:
                getattr(commands, declared.__name__)(run, **given)

        work.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        work.__annotations__ = {each.name: each.annotation for each in parameters}
        return app.command(cls=GroupedCommand)(work)

    return decorate


class GroupedCommand(TyperCommand):
    """A command whose plain help has headings.

    Typer shows headings only through Rich, which is slow to import and reads brackets as markup.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """List the options under their headings."""
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            heading = getattr(parameter, "rich_help_panel", None) or Heading.OTHER
            if parameter.param_type_name == "argument":
                heading = "Arguments"
            if record := parameter.get_help_record(ctx):
                sections.setdefault(heading, []).append(_with_choices_in_text(*record))
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=min(30, formatter.width // 3))


def _with_choices_in_text(term: str, text: str) -> tuple[str, str]:
    """Move an option's choices into its description, where a long list can wrap."""
    if match := _CHOICES.search(term):
        return term.replace(match[0], "CHOICE"), f"{text}  [choices: {match[1].replace('|', ', ')}]"
    return term, text


@cache  # The commands share most flags, and building them is part of the time of --help.
def _flag(option: Field[Any]) -> inspect.Parameter:
    """Make the parameter from which Typer builds an option's flag."""
    kind: Any = option.type
    default = option.default
    if choices := option.metadata["choices"]:
        # An enumeration is the only list of choices that every supported version of Typer accepts.
        enumeration: Any = StrEnum
        kind = enumeration(option.name, {choice: choice for choice in choices})
    elif kind == Sequence[str]:
        kind = list[str] | None
        default = None
    name = option.metadata["flag"] or "--" + option.name.replace("_", "-")
    flag = Option(name, help=option.metadata["help"], rich_help_panel=option.metadata["heading"])
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=default,
        annotation=Annotated[kind, flag],
    )


def _gather(group: Any, given: dict[str, Any]) -> Any:
    """Take the options of one dataclass out of `given`, and make that dataclass."""
    values = {}
    for option in fields(group):
        value = given.pop(option.name, None)
        if value is not None:
            values[option.name] = value.value if isinstance(value, Enum) else value
    return group(**values)


def _out(help: str) -> Any:
    """Declare the flag --out, which means something else in each command."""
    return Option(help=help, rich_help_panel=Heading.MAIN)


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


@command()
def harmonize(
    subjects: Subjects,
    out: Annotated[Path, _out("Write the matrices, model.npz and the tables into this folder.")],
    fitting: FitOptions,
    output: OutputOptions,
    report: ReportOptions,
) -> None:
    """Fit a model, and write the harmonized matrices."""


@command(omit=["report"])
def check(
    subjects: Subjects,
    fitting: FitOptions,
    report: ReportOptions,
    out: Annotated[Path | None, _out("Write quality.tsv and report.html into this folder.")] = None,
) -> None:
    """Describe a study and run all checks, without a fit."""


@command()
def fit(
    subjects: Subjects,
    out: Annotated[Path, _out("Write the model to this file, such as model.npz.")],
    fitting: FitOptions,
) -> None:
    """Fit a model to a study, and save it."""


@command(omit=_SET_BY_MODEL)
def apply(
    model: Model,
    subjects: Subjects,
    out: Annotated[Path, _out("Write the matrices and subjects.tsv into this folder.")],
    output: OutputOptions,
) -> None:
    """Harmonize scans with a saved model.

    The written matrices hold the same kind of value as the input. For time series and images, they
    hold correlations.
    """


@command(omit=_SET_BY_MODEL)
def add_sites(
    model: Model,
    subjects: Subjects,
    out: Annotated[Path, _out("Write the extended model to this file.")],
) -> None:
    """Add new sites to a saved model, or to saved norms.

    Only the scans of the new sites are needed. For norms, those are their controls.
    """


@command(omit=["report"])
def associate(
    subjects: TableOrFolder,
    out: Annotated[Path, _out("Write report.html, the tables and the figures into this folder.")],
    testing: AssociationOptions,
    report: ReportOptions,
) -> None:
    """Test where connectivity depends on covariates.

    Each term of the formula is tested in single edges, in connected sets of edges, in pairs of
    networks, in the stable patterns and in the whole connectome. Site is always in the model, so
    the matrices may be raw or harmonized.
    """


@command(omit=["report"])
def fit_norms(
    subjects: Subjects,
    out: Annotated[Path, _out("Write the norms to this file, such as norms.npz.")],
    settings: NormsOptions,
    report: ReportOptions,
) -> None:
    """Fit norms to a reference of controls, and save them."""


@command(omit=["report", *_SET_BY_MODEL])
def deviations(
    norms: Annotated[
        Path, Argument(metavar="NORMS", help="The file that `slacc fit-norms` wrote.")
    ],
    subjects: Subjects,
    out: Annotated[Path, _out("Write report.html and the tables into this folder.")],
    report: ReportOptions,
) -> None:
    """Say what is unusual in each scan, against saved norms.

    This is a research tool, and gives no diagnosis.
    """


@app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})
def run(
    context: typer.Context,
    demo: Annotated[bool, Option("--demo", help="Run offline, on a synthetic study.")] = False,
) -> None:
    """Run the whole workflow, with results in ./results.

    Other arguments go to Snakemake, as in `slacc run --cores 4 --configfile study.yaml`. With
    `--profile slurm`, the packaged SLURM profile is used.
    """
    package = Path(__file__).parents[1]
    root = package / "_workflow" if (package / "_workflow").is_dir() else package.parent
    arguments = snakemake_arguments(context.args, demo, root)
    use_writable_cache()
    # Snakemake replaces this process, so that it gets the signals and gives the exit status.
    os.execv(sys.executable, [sys.executable, "-m", "snakemake", *arguments])


def use_writable_cache() -> None:
    """Give Snakemake and Matplotlib a local cache, if the usual one cannot be written."""
    import tempfile  # The help does not need it.

    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snakemake")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"0")  # A home folder can also be over its quota.
    except (OSError, RuntimeError):  # RuntimeError means that there is no home folder.
        local = Path(".snakemake/cache").absolute()
        print(f"The usual cache cannot be written, so {local} takes its place.", file=sys.stderr)
        os.environ["XDG_CACHE_HOME"] = str(local)
        os.environ.setdefault("MPLCONFIGDIR", str(local / "matplotlib"))


def snakemake_arguments(given: list[str], demo: bool, root: Path) -> list[str]:
    """Complete the user's arguments for the workflow that lies in the folder `root`."""
    arguments: list[str] = []
    for argument in given:
        flag, _, value = argument.partition("=")
        if value and flag in (*_CONFIG_FLAGS, "--profile"):
            arguments += [flag, value]
        else:
            arguments.append(argument)
        if arguments[-2:] == ["--profile", "slurm"] and not Path("slurm").exists():
            arguments[-1] = str(root / "workflow/profiles/slurm")
    ours = []
    if demo:
        # Snakemake keeps only the last --configfile, so the demo's must join the user's.
        flags = [i for i, argument in enumerate(arguments) if argument in _CONFIG_FLAGS]
        if flags:
            arguments.insert(flags[-1] + 1, str(root / "config/demo.yaml"))
        else:
            ours += ["--configfile", str(root / "config/demo.yaml")]
    if not any(argument.startswith(_CORE_FLAGS) for argument in arguments):
        ours += ["--cores", "1"]
    return [*ours, "--snakefile", str(root / "Snakefile"), *arguments]
