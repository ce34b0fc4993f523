"""Quotation marks, signs and stray characters in a table cost no subject and no label."""

import csv
import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slacc import StudyWarning, read_study
from slacc.checking import checking
from slacc.exceptions import InputError
from slacc.formats.tables import read_table, to_number
from slacc.options import ReadingOptions
from slacc.study.subjects import read_subjects

SEPARATORS = ["\t", ",", ";", "|", " "]


def scan_table_with(folder, known_levels=None, **columns):
    count = len(next(iter(columns.values())))
    ids = [f"s{i}" for i in range(count)]
    columns = {"subject": ids, "site": ["A"] * count, "path": ids} | columns
    rows = [columns, *zip(*columns.values(), strict=True)]
    (folder / "t.tsv").write_text("".join("\t".join(row) + "\n" for row in rows), "utf-8")
    return read_subjects(folder / "t.tsv", ReadingOptions(), None, known_levels=known_levels)


@pytest.mark.filterwarnings("ignore:The quotation mark in line")
@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("place", [1, 3])
@pytest.mark.parametrize(
    "odd",
    [
        {29: '"moved'},
        {39: '"moved'},
        {3: '"moved', 20: '"slept'},
        {3: '"moved', 20: '5"'},
        {0: '"moved', 39: '5"'},
        {3: '"', 4: '"'},
    ],
    ids=str,
)
def test_stray_quotation_marks_join_no_rows(tmp_path, separator, place, odd):
    rows = [["subject", "site", "age"], *([f"s{i}", "A", str(20 + i)] for i in range(40))]
    for row, note in zip(rows, ["note", *(odd.get(i, "ok") for i in range(40))], strict=True):
        row.insert(place, note)
    (tmp_path / "t").write_text("".join(separator.join(row) + "\n" for row in rows))
    assert read_table(tmp_path / "t", ["subject"]).to_numpy().tolist() == rows[1:]


def test_two_stray_marks_in_a_row_join_no_cells(tmp_path):
    (tmp_path / "t").write_text('subject\tnote\theight\tsite\na\tok\t6\tA\nb\t"tall\t7"\tB\n')
    with pytest.warns(StudyWarning, match="quotation mark in line 3"):
        assert read_table(tmp_path / "t", ["subject"])["site"].tolist() == ["A", "B"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("note", ["two\nlines", 'said "no"\n\nleft', "a\nslept, woke, moved, left"])
def test_a_quoted_cell_may_hold_line_breaks(tmp_path, separator, place, note):
    rows = [["subject", "site", "age"], *([f"s{i}", "A", str(20 + i)] for i in range(6))]
    for row, cell in zip(rows, ["note", "ok", note, note, "ok", note, "ok"], strict=True):
        row.insert(place, cell)
    with (tmp_path / "t").open("w", newline="") as file:
        csv.writer(file, delimiter=separator).writerows(rows)
    assert read_table(tmp_path / "t", ["subject"]).to_numpy().tolist() == rows[1:]


def test_signs_in_cells_of_several_lines_do_not_choose_the_separator(tmp_path):
    rows = [["subject", "note", "site"], *([f"s{i}", "a;\nb;\nc;", "A"] for i in range(4))]
    with (tmp_path / "t").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    assert read_table(tmp_path / "t", ["subject"]).to_numpy().tolist() == rows[1:]


AWKWARD = st.text("\"'\n\t,;| +-=#\\/.?é日a1", max_size=8)


@settings(max_examples=150)
@given(
    cells=st.lists(st.tuples(AWKWARD, AWKWARD, AWKWARD), min_size=3, max_size=6),
    separator=st.sampled_from(SEPARATORS[:4]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, None]),
)
@pytest.mark.full
def test_every_subject_gets_their_own_matrix_or_is_named(
    tmp_path_factory, cells, separator, quoting
):
    folder = tmp_path_factory.mktemp("awkward")
    rows = [["subject", "before", "site", "path", "after"]]
    for i, (ending, before, after) in enumerate(cells):
        np.savetxt(folder / f"{i}.txt", np.where(np.eye(4), 1, (i + 1) / 10))
        rows.append([f"id{i}x{ending}", before, "AB"[i % 2], f"{i}.txt", after])
    with (folder / "t").open("w", newline="", encoding="utf-8") as file:
        if quoting is None:  # typed by hand, so no cell can hold a separator or a line break
            plain = str.maketrans("", "", separator + "\n")
            file.writelines(separator.join(c.translate(plain) for c in row) + "\n" for row in rows)
        else:
            csv.writer(file, delimiter=separator, quoting=quoting).writerows(rows)
    with warnings.catch_warnings(action="ignore"):
        try:
            study = read_study(folder / "t", covariates=[], input="correlation")
        except InputError as error:
            message = str(error)
            study = None
    if study is None:
        assert quoting is None
        assert any(f"id{i}x" in message for i in range(len(cells)))
        return
    assert [subject[:4] for subject in study.subjects] == [f"id{i}x" for i in range(len(cells))]
    assert study.connectomes[:, 0, 1] == pytest.approx(np.arange(1, len(cells) + 1) / 10)


@pytest.mark.filterwarnings("error")
def test_a_minus_sign_is_a_category_among_text_and_missing_among_numbers(tmp_path):
    scan_table = scan_table_with(
        tmp_path, amyloid=["+", "-", "NA", "n/a", "-"], age=["31", "-", ".", "?", "na"]
    )
    assert scan_table.covariates["amyloid"].fillna("none").tolist() == [
        "+",
        "-",
        "none",
        "none",
        "-",
    ]
    assert scan_table.covariates["age"].fillna(0).tolist() == [31, 0, 0, 0, 0]


@pytest.mark.parametrize("mark", ["-", ".", "?", "na"])
def test_a_mark_among_other_labels_is_a_category_only_if_allowed(tmp_path, mark):
    with pytest.raises(ValueError, match=r"--na-values.*--allow values=hand"), checking():
        scan_table_with(tmp_path, hand=["L", "R", mark])
    with pytest.warns(StudyWarning, match="was allowed"), checking("values=hand"):
        scan_table = scan_table_with(tmp_path, hand=["L", "R", mark])
    assert scan_table.covariates["hand"].tolist() == ["L", "R", mark]


def test_a_models_levels_say_whether_a_mark_is_a_label(tmp_path):
    levels = {"amyloid": ["+", "-"], "sex": ["F", "M"]}
    covariates = scan_table_with(tmp_path, levels, amyloid=["-"], sex=["-"]).covariates
    assert covariates.fillna("none").to_numpy().tolist() == [["-", "none"]]


@pytest.mark.parametrize("typed", ["New York.", "\uff2eew\u3000York", "New  York", '"New York'])
def test_labels_that_are_plainly_the_same_are_merged(tmp_path, typed):
    labels = [typed, typed, "New York", "Oslo"]
    with pytest.warns(StudyWarning, match="as 'New York'"):
        scan_table = scan_table_with(tmp_path, site=labels, born=labels)
    assert (
        scan_table.sites.tolist()
        == scan_table.covariates["born"].tolist()
        == [*["New York"] * 3, "Oslo"]
    )


@pytest.mark.filterwarnings("error")
def test_labels_that_may_differ_stay_apart(tmp_path):
    labels = ["1.5T", "15T", ".5T", "5T", "1 2", "12", "A+", "A-", "A"]
    assert scan_table_with(tmp_path, site=labels).sites.tolist() == labels


def test_full_width_digits_and_column_names(tmp_path):
    scan_table_with(tmp_path, **{"\uff41ge": ["\uff12\uff15\uff0e\uff15", "30"]})
    scan_table = read_subjects(tmp_path / "t.tsv", ReadingOptions(), ["age"])
    assert scan_table.covariates["age"].tolist() == [25.5, 30]


@pytest.mark.filterwarnings("error")
def test_a_table_of_many_columns_gives_no_warning(tmp_path):
    scan_table = scan_table_with(tmp_path, **{f"x{i}": [str(i), "0"] for i in range(150)})
    assert scan_table.table().iloc[0, 2:].tolist() == list(range(150))


def test_a_long_run_of_digits_and_a_letter_is_no_number():
    assert to_number("1" * 100_000 + "x", ".") is None


@pytest.mark.parametrize(("rows", "words"), [(1_200_000, "lines"), (210_000, "rows or more")])
def test_a_table_with_too_many_rows_is_refused(tmp_path, rows, words):
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"subject,site\n" + b"a,b\n" * rows))
    with pytest.raises(InputError, match=f"{words}; the limit is"):
        read_table(tmp_path / "t.gz", ["subject"])


def test_a_header_is_not_cut_at_a_space_to_find_the_subject_column(tmp_path):
    (tmp_path / "t").write_text("Subject ID\tsite\tage\na\tOslo\t20\nb\tLima\t30\n")
    with pytest.raises(InputError, match=r"No header with the column 'subject'.*'Subject ID'"):
        read_table(tmp_path / "t", ["subject"])


def test_a_table_in_a_markdown_fence(tmp_path):
    (tmp_path / "t").write_text("```csv\nsubject,site\na,Oslo\n```\n")
    assert read_table(tmp_path / "t", ["subject"]).to_numpy().tolist() == [["a", "Oslo"]]


def test_a_table_that_mixes_two_encodings_is_not_read_as_two_sites(tmp_path):
    rows = "subject,site,path\n1,Zürich,a\n".encode() + "2,Zürich,b\n".encode("cp1252")
    (tmp_path / "t.csv").write_bytes(rows)
    with pytest.raises(InputError, match="save it again as UTF-8"), checking():
        read_subjects(tmp_path / "t.csv", ReadingOptions(), None)
