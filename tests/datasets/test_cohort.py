import pandas as pd
from server import write_abide

from slacc.datasets.abide import PHENOTYPES, read_phenotypes


def test_a_stray_backtick_is_a_missing_value(tmp_path):
    path = write_abide(tmp_path, n=8) / PHENOTYPES
    pd.read_csv(path).assign(CURRENT_MED_STATUS=[*"010101`0"]).to_csv(path)
    scan_table = read_phenotypes(path, 0.2, {}, ["CURRENT_MED_STATUS"])
    assert scan_table.reasons["S_006"] == "CURRENT_MED_STATUS is missing"
    assert scan_table.included.covariates["CURRENT_MED_STATUS"].tolist() == [0, 1, 0, 1, 0]
