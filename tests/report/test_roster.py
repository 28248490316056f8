import pytest

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.report.roster import read_grouping, read_roster
from tests.helpers import write


def test_a_spreadsheets_roster_keeps_ids_as_text_and_a_learner_in_two_groups(tmp_path):
    lines = ["Autumn term", "Learner ID;Name;Group", "007; Zoë ;9B", "007;;Club", "NA;;Club", "8;Other;9A", ";;"]
    (tmp_path / "r.csv").write_bytes("\r\n".join(lines).encode("windows-1252"))
    assert read_roster(tmp_path / "r.csv", None, "Club").to_numpy().tolist() == [["007", "Zoë"], ["NA", ""]]
    assert list(read_roster(tmp_path / "r.csv", None, None).learner_id) == ["007", "NA", "8"]


@pytest.mark.parametrize(
    ("lines", "group", "message"),
    [
        (None, None, "cannot be read: No such file"),
        ([], None, "no column learner_id"),
        (["learner_id,pupil", "1,A"], None, "no column name"),
        (["learner_id,name", "1,A"], "9B", "no column group"),
        (["learner_id,group", "1,10A", "2,9A"], "9B", "no group '9B'. It has: 9A, 10A"),
        (["learner_id,name", "1,A", "1,B"], None, "learner '1' two names"),
        (["learner_id,name", ",A"], None, "the row 'A' has no learner_id"),
        (["learner_id,name", "1,A", "2,B, C"], None, "cannot be read"),
    ],
)
def test_a_bad_roster_is_explained(tmp_path, lines, group, message):
    path = tmp_path / "r.csv" if lines is None else write(tmp_path / "r.csv", *lines)
    with pytest.raises(InputError, match=rf"r\.csv.*{message}"):
        read_roster(path, None, group)


def test_the_column_to_compare_by_is_the_one_of_exactly_that_name(tmp_path):
    roster = write(tmp_path / "roster.csv", "learner_id,EAL?,EAL", "a,asked,yes")
    assert list(read_grouping(roster, "EAL", Config()).groups) == ["yes"]
