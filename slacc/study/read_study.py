"""The public function `read_study`, which takes the reading options of the commands."""

import inspect
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from types import UnionType
from typing import Any, get_args

from slacc._files import PathLike
from slacc.checking import Allow, checking
from slacc.exceptions import raise_together
from slacc.options import ReadingOptions
from slacc.study.read import read_files
from slacc.study.study import Study, warn_of_kind
from slacc.study.subjects import read_subjects

# How the docstring of `read_study` names the types of the reading options that are not plain.
_TYPE_NAMES: dict[object, str] = {Path: "str or path-like", Sequence[str]: "list of str"}


def _add_reading_options(function: Callable[..., Any]) -> None:
    """Add the fields of `ReadingOptions` to a function's signature and docstring."""
    signature = inspect.signature(function)
    *named, others = signature.parameters.values()
    lines = []
    for option in fields(ReadingOptions):
        keyword = inspect.Parameter.KEYWORD_ONLY
        named.append(inspect.Parameter(option.name, keyword, default=option.default))
        own: Any = get_args(option.type)[0] if isinstance(option.type, UnionType) else option.type
        choices = ", ".join(map(repr, option.metadata["choices"] or ()))
        type_name = f"{{{choices}}}" if choices else _TYPE_NAMES.get(own) or own.__name__
        lines.append(f"{option.name} : {type_name}, default={option.default!r}")
        # Sphinx would take the * in a quoted pattern for emphasis.
        text = re.sub(r"(?<!\w)'[^']+'(?!\w)", r"``\g<0>``", option.metadata["help"])
        text = text.replace("Repeat the option", "Give a list")
        text = text.replace("repeat the option", "give a list")
        lines.append(textwrap.indent(textwrap.fill(text, 88, break_on_hyphens=False), "    "))
    function.__doc__ = (inspect.getdoc(function) or "").replace("{options}", "\n".join(lines))
    vars(function)["__signature__"] = signature.replace(parameters=[*named, others])


def read_study(
    table: PathLike,
    *,
    covariates: Sequence[str] | None = None,
    allow: Allow = None,
    n_jobs: int = 1,
    verbose: bool = False,
    **options: Any,
) -> Study:
    r"""Read a subjects table and the files that it lists, as the commands do.

    The files may hold time series, matrices, edge vectors, edge lists or 4D images. Each becomes
    one connectivity matrix, and the regions are matched by name where the files have names.

    Parameters
    ----------
    table : str or path-like
        A text file or an .xlsx workbook with a row for each subject or scan, and the columns
        "subject", "site", "path" and any covariates. Paths are relative to the table's folder.
    covariates : list of str, default=None
        The columns to read as covariates. If None, all other columns are read, except those
        that tell a participant's scans apart, such as "session" and "run".
    allow : str or list of str, default=None
        The stops to override, each as "cause" or "cause=name". A stop's message ends with it.
    n_jobs : int, default=1
        The number of processes that read the files. Use -1 for one on each core.
    verbose : bool, default=False
        Whether to show a progress bar.
    {options}
    **options
        The options above are those of the commands, with underscores for hyphens. An option may
        also be given by the name of its flag, such as `drop_region` for `drop_regions`.

    Returns
    -------
    study : Study
        The `connectomes`, of shape (n_scans, n_regions, n_regions), with their `subjects`,
        `sites`, `covariates`, `regions` and `kind`, and the scans that were `excluded`.

    Raises
    ------
    ValueError
        If the table or a file cannot be used, or can be read in more than one way. One error lists
        all the problems that were found.
    TypeError
        If an option does not exist.

    Warns
    -----
    StudyWarning
        For a note on how the files were read, and for each stop that was overridden.

    Examples
    --------
    Write a study of three subjects, and read it without its second region.

    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> from slacc import read_study
    >>> rng = np.random.default_rng(0)
    >>> rows = ["subject,site,path,age"]
    >>> with tempfile.TemporaryDirectory() as name:
    ...     folder = Path(name)
    ...     for subject, site, age in [("01", "A", 25), ("02", "A", 31), ("03", "B", 28)]:
    ...         series = rng.normal(size=(50, 4))  # 50 time points of 4 regions
    ...         np.savetxt(folder / f"{subject}.txt", series)
    ...         rows.append(f"{subject},{site},{subject}.txt,{age}")
    ...     _ = (folder / "subjects.csv").write_text("\n".join(rows))
    ...     study = read_study(folder / "subjects.csv", drop_regions=[2])
    >>> study
    <Study of 3 subjects at 2 sites, with 3 regions (timeseries); 0 excluded>
    >>> study.connectomes.shape
    (3, 3, 3)
    >>> study.subjects.tolist(), study.regions
    (['01', '02', '03'], ['1', '3', '4'])
    >>> study.covariates["age"].tolist()
    [25.0, 31.0, 28.0]
    """
    reading = ReadingOptions.of(**options)
    columns = [covariates] if isinstance(covariates, str) else covariates
    with checking(allow):
        scan_table = read_subjects(Path(table).expanduser(), reading, columns)
        study = read_files(scan_table, reading, jobs=n_jobs, verbose=verbose)
        raise_together(study.scan_table.problems)
        warn_of_kind(study)
    return study


_add_reading_options(read_study)
