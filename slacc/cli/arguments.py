"""The commands' arguments and help. The work is imported late, so that --help is quick."""

import inspect
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import Field, fields, is_dataclass
from enum import Enum, StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from slacc import __version__
from slacc.options import FitOptions, OutputOptions, ReadingOptions, ReportOptions, RunOptions

# Turn a dataclass of options into a command's flags.

Command = Callable[..., None]


def with_flags(*, omit: Sequence[str] = ()) -> Callable[[Command], Command]:
    """A parameter whose type is a dataclass of options becomes a flag for each, but for `omit`."""

    def decorate(command: Command) -> Command:
        parameters = inspect.signature(command, eval_str=True).parameters.values()
        groups: dict[str, Any] = {
            each.name: each.annotation for each in parameters if is_dataclass(each.annotation)
        }

        def flat() -> Iterator[inspect.Parameter]:
            for parameter in parameters:
                if parameter.name in groups:
                    options = fields(parameter.annotation)
                    yield from (_flag(each) for each in options if each.name not in omit)
                else:
                    yield parameter.replace(kind=parameter.KEYWORD_ONLY)

        @wraps(command)
        def gathering(**given: Any) -> None:
            gathered = {name: _gather(group, given) for name, group in groups.items()}
            command(**given, **gathered)

        signature = inspect.Signature(list(flat()))
        gathering.__signature__ = signature  # type: ignore[attr-defined]
        gathering.__annotations__ = {p.name: p.annotation for p in signature.parameters.values()}
        return gathering

    return decorate


def _flag(option: Field[Any]) -> inspect.Parameter:
    kind: Any = option.type
    default = option.default
    if choices := option.metadata["choices"]:
        kind = _enumeration(option.name, choices)
    elif kind == Sequence[str]:
        kind, default = list[str] | None, None
    name = option.metadata["flag"] or "--" + option.name.replace("_", "-")
    annotation = Annotated[kind, Option(name, help=option.metadata["help"])]
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _enumeration(name: str, choices: Sequence[str]) -> Any:
    """The one way to list choices that every supported version of Typer takes."""
    return StrEnum(name, {choice: choice for choice in choices})


def _gather(group: Any, given: dict[str, Any]) -> Any:
    """Take the group's options out of `given`."""
    values = {each.name: given.pop(each.name, None) for each in fields(group)}
    return group(
        **{k: v.value if isinstance(v, Enum) else v for k, v in values.items() if v is not None}
    )


# Start Snakemake on the packaged workflow.

_CONFIG_FLAGS = ("--configfile", "--configfiles")
_CORE_FLAGS = ("--cores", "-c", "--jobs", "-j", "--profile", "--executor", "-e")


def run_workflow(arguments: list[str], demo: bool) -> None:
    """Snakemake takes this process's place, so that signals and the exit status are its own."""
    package = Path(__file__).parents[1]
    root = package / "_workflow" if (package / "_workflow").is_dir() else package.parent
    command = ["-m", "snakemake", *snakemake_arguments(arguments, demo, root)]
    use_writable_cache()
    os.execv(sys.executable, [sys.executable, *command])


def use_writable_cache() -> None:
    """Give Snakemake and Matplotlib a cache here, if the one in the home folder is closed."""
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snakemake")
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=cache, buffering=0) as file:
            file.write(b"0")  # a home folder can also be over its quota
    except (OSError, RuntimeError):  # the latter if there is no home folder at all
        local = Path(".snakemake/cache").absolute()
        print(f"The usual cache cannot be written, so {local} takes its place.", file=sys.stderr)
        os.environ["XDG_CACHE_HOME"] = str(local)
        os.environ.setdefault("MPLCONFIGDIR", str(local / "matplotlib"))


def snakemake_arguments(given: list[str], demo: bool, root: Path) -> list[str]:
    arguments: list[str] = []
    for argument in given:
        flag, _, value = argument.partition("=")
        arguments += (
            [flag, value] if value and flag in (*_CONFIG_FLAGS, "--profile") else [argument]
        )
    ours = []
    if demo:
        # Snakemake keeps only the last --configfile, so the demo's must join the user's.
        flags = [i for i, argument in enumerate(arguments) if argument in _CONFIG_FLAGS]
        if flags:
            arguments.insert(flags[-1] + 1, str(root / "config/demo.yaml"))
        else:
            ours += ["--configfile", str(root / "config/demo.yaml")]
    for index, argument in enumerate(arguments[1:], 1):
        if (arguments[index - 1], argument) == ("--profile", "slurm") and not Path(
            "slurm"
        ).exists():
            arguments[index] = str(root / "workflow/profiles/slurm")
    if not any(argument.startswith(_CORE_FLAGS) for argument in arguments):
        ours += ["--cores", "1"]
    return [*ours, "--snakefile", str(root / "Snakefile"), *arguments]


# The commands' arguments and help. The work is imported late, so that --help is quick.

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
    from slacc.cli.commands import harmonize
    from slacc.cli.inputs import console

    with console(run) as running:
        harmonize(subjects, out, fitting, output, reporting, reading, running)


@app.command()
@with_flags()
def check(
    subjects: Subjects, fitting: FitOptions, run: RunOptions, reading: ReadingOptions
) -> None:
    """Read a study, describe it and give every warning. Nothing is fitted."""
    from slacc.cli.commands import check
    from slacc.cli.inputs import console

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
    from slacc.cli import commands
    from slacc.cli.inputs import console

    with console(run) as running:
        commands.fit(subjects, out, fitting, reading, running)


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
    from slacc.cli.commands import apply
    from slacc.cli.inputs import console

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
    from slacc.cli import commands
    from slacc.cli.inputs import console

    with console(run) as running:
        commands.add_sites(model, subjects, out, reading, running)


@app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})
def run(
    context: typer.Context,
    demo: Annotated[bool, Option("--demo", help="Run offline, on a synthetic cohort.")] = False,
) -> None:
    """Run the whole workflow, with results under ./results.

    Other arguments go to Snakemake, as in `slacc run --cores 4 --configfile study.yaml`.
    `--profile slurm` uses the packaged SLURM profile.
    """

    run_workflow(context.args, demo)
