"""One message for one cause."""

import pytest
from support import read, save, write_study

from slacc import StudyWarning, read_study


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"input": "correlation"}, "time series"), ({"path_pattern": "{subject}.txt"}, "no file")],
)
def test_a_wrong_option_is_one_line_with_a_count_and_three_examples(tmp_path, options, remedy):
    write_study(tmp_path, n=12)
    with pytest.raises(ValueError, match=rf"'0000000'.*{remedy}.*'0000002': 12 in all") as caught:
        read_study(tmp_path / "subjects.tsv", **options)
    assert len(str(caught.value).splitlines()) == 1


def test_other_causes_keep_their_own_lines(tmp_path):
    write_study(tmp_path, n=12)
    for i in range(5):
        (tmp_path / f"files/{i}.tsv").unlink()
    (tmp_path / "files/9.tsv").write_text("")
    with pytest.raises(ValueError, match=r"2 problems:\n.*no such file.*5 in all.\n.*is empty"):
        read_study(tmp_path / "subjects.tsv")


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to", None])
def test_one_file_for_two_subjects(tmp_path, link):
    table, _ = write_study(tmp_path, n=4)
    table.loc[3, "path"] = "link" if link else "files/../files/1.tsv"
    if link:
        getattr(tmp_path / "link", link)(tmp_path / "files/1.tsv")
    with pytest.warns(StudyWarning, match=r"'0000001'.*same file.*'0000003'"):
        read_study(save(table, tmp_path / "subjects.tsv"))


def test_a_warning_about_many_files_comes_once(tmp_path):
    table, _ = write_study(tmp_path, n=12)
    for path in table["path"]:
        (tmp_path / path).write_bytes(b"\xe9" + (tmp_path / path).read_bytes())
    with pytest.warns(StudyWarning, match=r"--encoding.*12 in all") as caught:
        read_study(tmp_path / "subjects.tsv")
    assert len(caught) == 1


def test_a_region_that_most_subjects_lack_is_named_with_the_remedy(tmp_path):
    table, _ = write_study(tmp_path, n=6)
    for path in table["path"][:4]:
        save(read(tmp_path / path).assign(R4=0), tmp_path / path)
    words = r"'R4' \(4 subjects\).*--drop-region R4.*drop_regions: \[R4\]"
    with pytest.warns(StudyWarning, match=words):
        read_study(tmp_path / "subjects.tsv", skip_incomplete=True)
    with pytest.raises(ValueError, match=words):
        read_study(tmp_path / "subjects.tsv")
