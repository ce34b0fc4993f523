"""Find a command the room that its study needs, as soon as one file shows its size."""

import os
import tempfile
from pathlib import Path

from slacc._storage import LARGE
from slacc.analysis.output import Needs
from slacc.analysis.staging import clear_leftovers, working_folder
from slacc.cli.console import Console
from slacc.options import FitOptions
from slacc.study.read import StoreChoice
from slacc.study.scan_table import Roster

_COPIES_OF_A_FIT = 2.5  # the matrices, the modelled edges, and those as float32


def store_for(
    roster: Roster,
    out: Path | None,
    run: Console,
    fitting: FitOptions | None = None,
    format: str | None = None,
) -> StoreChoice:
    """A large study's edges go in a file that lasts as long as the command.

    It lies near `out`, since the system's temporary folder is often small or held in memory.
    """
    if out is not None:
        clear_leftovers(out)
    near = [] if out is None else [out, *out.absolute().parents]
    usable = (each for each in near if each.is_dir() and os.access(each, os.W_OK))
    place, sites = next(usable, Path(tempfile.gettempdir())), roster.included.sites

    def choose(n_regions: int) -> Path | None:
        needs = Needs(len(sites), n_regions, len(set(sites)))
        large = needs.store > LARGE
        if fitting is not None:
            needs.check_memory(max(fitting.candidates, default=1))
        needs.check_disk(place, large * (_COPIES_OF_A_FIT if fitting else 1), [format or ""])
        if not large:
            return None
        folder = run.cleanup.enter_context(working_folder(place, out or place))
        return folder / "matrices.npy"

    return choose
