"""One message for one cause."""

import pytest
from support import write_study

from slacc import read_study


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
