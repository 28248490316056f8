"""One module a format. A new format is one more entry in `_IN_ORDER`."""

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.reading.files.samples import FileSample
from pipeline.reading.formats import hints
from pipeline.reading.formats.assistments import Assistments
from pipeline.reading.formats.base import Reader
from pipeline.reading.formats.caliper import Caliper
from pipeline.reading.formats.datashop import DataShop
from pipeline.reading.formats.flat_json import JsonLines
from pipeline.reading.formats.openedx import OpenEdx
from pipeline.reading.formats.plain import Csv, Parquet, has_documented_columns
from pipeline.reading.formats.riiid import Riiid
from pipeline.reading.formats.wide.matrix import Matrix
from pipeline.reading.formats.wide.presets import Blackboard, GoogleForms, Gradescope, MicrosoftForms, ZipGrade
from pipeline.reading.formats.wide.quiz_reports import CanvasNewQuiz, CanvasQuiz, MoodleQuiz
from pipeline.reading.formats.wide.reader import Wide
from pipeline.reading.formats.xapi import Xapi

# The first to recognize a file reads it.
_IN_ORDER: list[type[Reader]] = [
    Xapi, Caliper, OpenEdx, JsonLines, DataShop, Assistments, Riiid,
    MoodleQuiz, CanvasQuiz, CanvasNewQuiz, Blackboard, ZipGrade, Gradescope, GoogleForms, MicrosoftForms,
    Matrix, Parquet, Csv,
]  # fmt: skip
READERS = {reader.name: reader for reader in _IN_ORDER}


def reader_for(sample: FileSample, config: Config) -> Reader:
    if name := config.input.format:
        if name not in READERS:
            raise InputError(f"There is no format '{name}'. Choose from {', '.join(READERS)}.")
        return READERS[name].for_file(sample, config)
    is_long = has_documented_columns(sample)
    for reader in READERS.values():
        if not (is_long and issubclass(reader, Wide)) and reader.recognizes(sample, config):
            return reader.for_file(sample, config)
    formats = ", ".join(READERS)
    raise InputError(
        f"{sample.file.name} is in none of the formats {formats}. {hints.hint(sample) or 'Move it out of the logs.'}"
    )
