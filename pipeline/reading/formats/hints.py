"""What a file seems to be, when it cannot be read."""

import re
from collections.abc import Sequence

from pipeline.reading.files.samples import FileSample
from pipeline.reading.files.sheets import plain

A_ROW_AN_ANSWER = "Save it with a row for each answer."
BY_START = {
    b"%PDF": "It seems to be a PDF.",
    b"\xd0\xcf\x11\xe0": "It seems to be an old .xls workbook. Save it as .xlsx or CSV.",
    b"SQLite": "It seems to be a SQLite database. Save its log as CSV.",
    b"ORC": "It seems to be ORC. Read it through Spark's catalog, as table:catalog.schema.name.",
    b"Obj\x01": "It seems to be Avro. Read it through Spark's catalog, as table:catalog.schema.name.",
    b"<": "It seems to be HTML or XML. Export it again as CSV.",
}


def hint(sample: FileSample, header: Sequence[str] = ()) -> str:
    """A sentence or two on what the file seems to be, or empty text."""
    if by_start := [shape for start, shape in BY_START.items() if sample.content.startswith(start)]:
        return by_start[0]
    names, lines = set(map(plain, header)), sample.lines[:6]
    if sample.table is None and not lines:
        return "Its first line is longer than any header."
    if len(lines) >= 3 and lines[0].strip(", \t").isdigit():
        return f"It seems to hold sequences, three lines a learner: a count, questions and results. {A_ROW_AN_ANSWER}"
    if "responses" in names and names & {"questions", "concepts"}:
        return f"It seems to hold sequences, with all of a learner's responses in one row. {A_ROW_AN_ANSWER}"
    if "response1" in names:
        return "It seems to be Moodle's Responses report, which has no marks. Export the quiz's Grades report."
    if "eventcontext" in names:
        return "It seems to be Moodle's log of page views, which has no answers. Export a quiz's Grades report."
    if is_gradebook(sample):
        return "It seems to be a gradebook of whole assignments, with no single questions. Export a quiz's own report."
    if header and sum(map(str.isdigit, names)) * 2 >= len(names):
        return "It seems to have no header: its first row holds values."
    is_log = names & {"correct", "iscorrect", "score", "learnerid", "userid"}
    if names & {"itemid", "questionid"} and names & {"title", "text", "tags", "skills"} and not is_log:
        return "It seems to be a catalog of questions. Give it as input.catalog."
    if sum(bool(re.search(r"\D\d+$", name)) for name in header) >= max(2, len(header) / 2):
        return "It seems to be a wide table. If so, list its columns of marks in input.questions."
    return ""


def is_gradebook(sample: FileSample) -> bool:
    """Whether it is Canvas's or Moodle's gradebook of a whole course."""
    header = "".join(sample.lines[:1])
    is_canvas = re.match(r'"?Student"?\W+ID\W.* \(\d+\)', header) and "Points Possible" in "".join(sample.lines[1:4])
    return bool(is_canvas or len(re.findall(r": [^,;\t]*\(Real\)|total \(Real\)", header)) > 1)
