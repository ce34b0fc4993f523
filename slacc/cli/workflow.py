"""Start Snakemake on the packaged workflow."""

import os
import sys
import tempfile
from pathlib import Path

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
