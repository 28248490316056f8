import pytest

from pipeline.core.progress import journal, keeping_journal
from pipeline.errors import InputError
from pipeline.warehouse.validation.portability import written_for_spark
from pipeline.warehouse.validation.suites import validate
from tests.helpers import write


def test_a_file_that_no_table_uses_is_warned_of(tmp_path):
    unused = ["Sessions.yml", "event.yaml", "events.yml", "sources.yaml"]
    for name in [*unused, "events.yaml", "README.md", ".gitignore"]:
        write(tmp_path / name, "[]")
    with keeping_journal():
        validate([], tmp_path, None)
        assert [line.partition(" does not run")[0] for line in journal().warnings] == [
            str(tmp_path / name) for name in unused
        ]


def test_a_suite_that_cannot_be_read_is_not_replaced_by_the_shipped_one(tmp_path):
    (tmp_path / "events.yaml").symlink_to(tmp_path / "gone")
    with pytest.raises(InputError, match=r"events\.yaml cannot be read"):
        written_for_spark(tmp_path)
