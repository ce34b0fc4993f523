"""Find a command the room that its study needs, before any work starts."""

import os
import tempfile
from pathlib import Path

from slacc.cli.console import Console
from slacc.harmonizing.options import FitOptions
from slacc.harmonizing.room import Needs, regions_in
from slacc.storage import LARGE
from slacc.study.options import ReadingOptions
from slacc.study.roster import Roster


def store_for(
    roster: Roster,
    reading: ReadingOptions,
    out: Path | None,
    run: Console,
    fitting: FitOptions | None = None,
    format: str | None = None,
) -> Path | None:
    """A file for a large study's edges, which lasts as long as the command.

    It lies near `out`, since the system's temporary folder is often small or held in memory.
    """
    patterns = max(fitting.candidates, default=20) if fitting else 0
    included = roster.included
    needs = Needs(len(included.subjects), regions_in(roster, reading), len(set(included.sites)))
    near = [] if out is None else [out, *out.absolute().parents]
    usable = (each for each in near if each.is_dir() and os.access(each, os.W_OK))
    place = next(usable, Path(tempfile.gettempdir()))
    needs.check_memory(patterns)
    needs.check_disk(place, (2.5 if fitting else 1) * (needs.store > LARGE), [format or ""])
    if needs.store <= LARGE:
        return None
    folder = run.cleanup.enter_context(tempfile.TemporaryDirectory(prefix=".slacc-", dir=place))
    return Path(folder, "matrices.npy")
