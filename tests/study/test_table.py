"""The subjects table, as people save it."""

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slacc._files import safe_stems
from slacc.exceptions import InputError
from slacc.formats.tables import read_tsv, write_tsv
from slacc.options import ReadingOptions
from slacc.study.subjects import read_subjects

CLEAN = """\
subject,site,path,age,sex
0050003,NA,a.tsv,20.5,F
50003,1,b.tsv,31,M
sub 3,Zürich,c.tsv,7.25,M
"""
SEMICOLONS = CLEAN.replace(",", ";").replace("20.5", "20,5").replace("7.25", "7,25")


def scan_table_of(folder, content, covariates=("age", "sex"), **options):
    (folder / "table").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_subjects(folder / "table", ReadingOptions(**options), covariates)


def assert_clean(scan_table, folder):
    assert scan_table.problems == []
    assert scan_table.scans.index.tolist() == ["0050003", "50003", "sub 3"]
    assert scan_table.sites.tolist() == ["NA", "1", "Zürich"]
    assert scan_table.scans["path"].tolist() == [str(folder / f"{name}.tsv") for name in "abc"]
    assert scan_table.covariates.to_dict("list") == {
        "age": [20.5, 31, 7.25],
        "sex": ["F", "M", "M"],
    }


VARIANTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": SEMICOLONS,
    "quoted decimal commas": CLEAN.replace("20.5", '"20,5"').replace("7.25", '"7,25"'),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "letter case": CLEAN.replace("subject,site,path,age,sex", "Subject,SITE,Path,AGE,Sex"),
    "blank rows": CLEAN.replace("\n", "\r\n\r\n,,,,\r\n"),
    "a title": "Subjects, wave 1\n\n" + CLEAN,
    "Excel's separator line": "sep=;\n" + SEMICOLONS,
    "padding": CLEAN.replace(",", " , ").replace("\n", ",,\n"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_what_the_clean_table_gives(tmp_path, variant):
    assert_clean(scan_table_of(tmp_path, VARIANTS[variant]), tmp_path)


def test_a_legacy_code_page_is_read_and_the_guess_is_stated(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_clean(scan_table_of(tmp_path, CLEAN.encode("cp1252")), tmp_path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("saved_as", ["cp1250", "utf-8", "utf-16"])
def test_a_code_page_can_be_named(tmp_path, saved_as):
    content = CLEAN.replace("Zürich", "Łódź").encode(saved_as)
    assert scan_table_of(tmp_path, content, encoding="cp1250").sites[2] == "Łódź"
    with pytest.raises(InputError, match="no text encoding 'zip'"):
        scan_table_of(tmp_path, content, encoding="zip")


@pytest.mark.parametrize("codes", [[-9999, "Refused"], "-9999.0,refused"])
def test_codes_for_missing_values(tmp_path, codes):
    (tmp_path / "t.csv").write_text(SEMICOLONS.replace("31;M", "-9999,00;refused"))
    scan_table = read_subjects(tmp_path / "t.csv", ReadingOptions.of(na_values=codes), None)
    assert scan_table.covariates.isna().to_numpy().tolist() == [[0, 0], [1, 1], [0, 0]]


def test_labels_in_mixed_case_are_merged_and_that_is_stated(tmp_path):
    with pytest.warns(UserWarning, match="'m' as 'M'"):
        assert_clean(scan_table_of(tmp_path, CLEAN.replace("31,M", "31,m")), tmp_path)


def test_a_workbook_with_notes_a_title_and_zero_padded_numbers(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "none"])
    sheet = book.create_sheet()
    for row in [["My study"], [], *(line.split(",") for line in CLEAN.splitlines())]:
        sheet.append(row)
    sheet["A4"], sheet["A5"], sheet["B5"], sheet["D4"] = 50003, 50003, 1, 20.5
    sheet["A4"].number_format = "0000000"
    book.save(tmp_path / "table.xlsx")
    assert_clean(read_subjects(tmp_path / "table.xlsx", ReadingOptions(), None), tmp_path)


def test_other_column_names(tmp_path):
    renamed = CLEAN.replace("subject,site,path", "ID,scanner,file")
    names = {"subject_column": "id", "site_column": "scanner", "path_column": "file"}
    assert_clean(scan_table_of(tmp_path, renamed, None, **names), tmp_path)


def test_a_bids_table_with_a_pattern(tmp_path):
    for name in (
        "sub-01/func/a_relmat.tsv",
        "sub-02/func/a_relmat.tsv",
        "sub-02/func/b_relmat.tsv",
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    table = "participant_id\tsite\nsub-01\tA\nsub-02\tA\nsub-0*\tA\n../x\tA\n"
    scan_table = scan_table_of(
        tmp_path, table, None, path_pattern="sub-{subject}/func/*_relmat.tsv"
    )
    assert scan_table.scans["path"].tolist() == [
        str(tmp_path / "sub-01/func/a_relmat.tsv"),
        "",
        "",
        "",
    ]
    for problem, words in zip(
        scan_table.problems, ["2 files", "no file", "cannot be part"], strict=True
    ):
        assert words in problem


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("sub 3", "50003"), "'50003' is listed more than once"),
        (CLEAN.replace("sub 3", ""), "id is missing in data row 3"),
        (CLEAN.replace("Zürich", ""), "site is missing for subject 'sub 3'"),
        (CLEAN.replace("31", "31y"), "also '31y' for subject '50003'"),
        (CLEAN.replace("age", "years"), "column 'age': There is no such covariate"),
        (CLEAN.replace("20.5", '"1,234"').replace("7.25", "7"), "'1,234' may be 1.234 or 1234"),
    ],
)
def test_a_problem_with_some_rows_is_held_back(tmp_path, content, words):
    (problem,) = scan_table_of(tmp_path, content).problems
    assert words in problem


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("subject", "who"), "No header with the column 'subject'"),
        (CLEAN.replace("site,path", "a,b"), "(?s)no site column.*no path column"),
        (CLEAN.replace("sex", "Age"), "'age' is there more than once"),
        (CLEAN.replace("20.5", "20,5"), "more cells than the header"),
        (CLEAN.splitlines()[0], "no rows"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        scan_table_of(tmp_path, content)


@given(st.lists(st.text("=+-@'\"\t a1/.A", min_size=1, max_size=5), min_size=1, unique=True))
def test_any_id_is_safe_in_a_file_name_and_a_spreadsheet(tmp_path_factory, ids):
    stems = safe_stems(ids)
    assert len({stem.lower() for stem in stems}) == len(ids)
    assert not any(stem[0] in ".-" or set(stem) & set("/ '\"\t=") for stem in stems)
    write_tsv(pd.DataFrame({"id": ids, "n": -1}), path := tmp_path_factory.getbasetemp() / "t.tsv")
    assert read_tsv(path, text=("id",))["id"].tolist() == ids
    cells = pd.read_csv(path, sep="\t", dtype=str)["id"].dropna()
    assert not (cells.str.match(r"[=+\-@\t]") & ~cells.str.fullmatch(r"-[\d.]+")).any()
