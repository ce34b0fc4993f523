"""Every command warns of a design that harmonizing would damage, the gravest warning first."""

import numpy as np
import pytest
from support import save, write_study


@pytest.fixture
def table(tmp_path):
    return write_study(tmp_path, n=60, sites=("A", "B", "C"))[0]


@pytest.mark.parametrize("command", ["fit --out out/model.npz", "harmonize --out out"])
def test_a_site_of_patients_is_added_to_a_model_of_controls(slacc, table, tmp_path, command):
    (tmp_path / "out").mkdir()
    new = table["site"] == "C"
    table["arm"] = np.where(new, "patient", "control")
    save(table[~new], tmp_path / "old.tsv")
    save(table[new], tmp_path / "patients.tsv")
    save(table[new].assign(arm="control"), tmp_path / "controls.tsv")
    assert "Warning" not in slacc(f"{command} old.tsv --formula age")
    assert "Warning" not in slacc("add-sites out/model.npz controls.tsv --out more.npz")
    refused = slacc("add-sites out/model.npz patients.tsv --out other.npz --strict", fails=True)
    assert "'arm' differs strongly between the new site 'C'" in refused
    assert not (tmp_path / "other.npz").exists()


@pytest.mark.parametrize("command", ["check", "fit --out model.npz", "harmonize --out out"])
def test_each_command_lists_the_gravest_warning_first(slacc, table, tmp_path, command):
    table = table[(table["site"] != "C") | (table.index < 9)].astype({"age": object})
    table["icv"] = np.random.default_rng(0).normal(1500, 100, 43) + 200 * (table["site"] == "B")
    table.loc[0, "age"] = "89+"
    save(table, tmp_path / "subjects.tsv")
    texts = [slacc(f"{command} subjects.tsv")]
    texts += [path.read_text() for path in tmp_path.glob("out/warnings.txt")]
    for text in texts:
        places = [text.index(each) for each in ("'icv' differs", "'C' has too few", "'89+'")]
        assert places == sorted(places)
