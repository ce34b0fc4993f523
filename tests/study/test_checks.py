"""What stops a fit is said in the same words by the commands and the workflow."""

import pytest
from support import run_cohort, save, write_study

from slacc.cli.console import console
from slacc.model.design import needed_columns
from slacc.options import FitOptions, ReadingOptions, RunOptions
from slacc.study.subjects import read_subjects


def by_command(folder, formula=None):
    options = ReadingOptions(skip_incomplete=True)
    scan_table = read_subjects(folder / "subjects.tsv", options, needed_columns(formula))
    with console("check", folder / "subjects.tsv", None, options, RunOptions(jobs=1)) as run:
        return run.read_for_fit(scan_table, FitOptions(formula)).packed


def by_workflow(folder, formula=None):
    return run_cohort(folder, formula=formula)[1]


each_way = pytest.mark.parametrize("read", [by_command, by_workflow])
COLUMNS = {
    "scanned": [f"2020-01-{day + 1:02d}" for day in range(24)],
    "guid": [f"NDAR{i}" for i in range(24)],
    "notes": ["moved a lot", "fell asleep"] + [""] * 22,
}


@each_way
@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_that_is_no_covariate_is_named(tmp_path, read, name):
    table, _ = write_study(tmp_path)
    save(table.assign(**{name: COLUMNS[name]}), tmp_path / "subjects.tsv")
    with pytest.raises(ValueError, match=f"^The column '{name}' looks like.*--formula[^\n]*$"):
        read(tmp_path)
    assert len(read(tmp_path, "age + sex")) == 24


@each_way
def test_a_site_needs_two_people_however_many_scans(tmp_path, read):
    table, _ = write_study(tmp_path)
    table.loc[:1, ["subject", "site"]] = "one", "C"
    save(table.assign(session=range(24)), tmp_path / "subjects.tsv")
    with pytest.raises(ValueError, match="site 'C' has one subject"):
        read(tmp_path, "age")
