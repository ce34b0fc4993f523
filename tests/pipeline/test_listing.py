"""Which scans the workflow lists."""

import pytest
from painting import write_atlas, write_image
from steps import checked_config, list_scans, run_cohort
from support import read, save, write_study


def test_the_conditions_choose_the_scans(tmp_path):
    table, _ = write_study(tmp_path)
    cohort, _ = run_cohort(tmp_path, where=["age<50", "subject!=0000001"])
    expected = (table["age"] < 50) & (table["subject"] != "0000001")
    assert cohort["included"].tolist() == expected.tolist()


def test_a_missing_image_stops_the_listing_unless_nobody_needs_it(tmp_path):
    table, _ = write_study(tmp_path, n=4)
    for path in table["path"][1:]:
        write_image(tmp_path / f"{path}.nii", read(tmp_path / path).to_numpy())
    save(table.assign(path=table["path"] + ".nii"), tmp_path / "subjects.tsv")
    study = {"table": str(tmp_path / "subjects.tsv"), "input": "image"}
    images = {"atlas": str(write_atlas(tmp_path / "atlas.nii"))}
    config = {"source": "study", "study": study, "images": images}
    with pytest.raises(ValueError, match="no such file"):
        list_scans(checked_config(config), tmp_path / "listed")
    study["skip_incomplete"] = True
    list_scans(checked_config(config), tmp_path / "listed")
    assert (tmp_path / "listed").exists()
