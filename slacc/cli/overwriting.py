"""Keep a command from overwriting anything of the user's."""

from collections.abc import Iterable
from pathlib import Path

from slacc.analysis import manifest
from slacc.cli.console import say
from slacc.exceptions import InputError
from slacc.model.estimator import SLACC


def protect(outputs: Iterable[Path], inputs: Iterable[Path], replaceable: bool) -> None:
    """An input is never overwritten, and another file only if an earlier run wrote it."""

    def identity(path: Path) -> tuple[int, int]:
        return path.stat().st_dev, path.stat().st_ino

    read = {identity(path) for path in inputs if path.exists()}
    for path in filter(Path.exists, outputs):
        if identity(path) in read:
            raise InputError(f"{path} is an input, and would be overwritten. Choose another --out.")
        if not replaceable:
            raise InputError(f"{path} exists, and slacc did not write it. Choose another --out.")


def is_model(path: Path) -> bool:
    """Tell whether a file is a model, or is empty and so holds nothing to lose."""
    return path.is_file() and (path.stat().st_size == 0 or manifest.is_model(path))


def save_model(model: SLACC, path: Path, inputs: Iterable[Path]) -> None:
    """Save a model. If it replaces the model of an output folder, that run's other files go too."""
    if path.name == manifest.MODEL and path.exists():
        folder = manifest.OutputFolder(path.parent, inputs)
        earlier = folder.earlier_files()
        if path.name in earlier:
            with folder.replacing(kind=None) as staged:
                model.save(staged / path.name)
            if manifest.LISTING in earlier:
                say(f"Removed the matrices and tables of the earlier model from {path.parent}.")
            return
    model.save(path)
