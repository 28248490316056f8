"""One module a format. A new format is one more entry in `_IN_ORDER`."""

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest.readers import shapes
from pipeline.ingest.readers.assistments import Assistments
from pipeline.ingest.readers.base import Reader
from pipeline.ingest.readers.caliper import Caliper
from pipeline.ingest.readers.datashop import DataShop
from pipeline.ingest.readers.flat_json import JsonLines
from pipeline.ingest.readers.matrix import Matrix
from pipeline.ingest.readers.openedx import OpenEdx
from pipeline.ingest.readers.plain import Csv, Parquet, has_documented_columns
from pipeline.ingest.readers.presets import Blackboard, GoogleForms, Gradescope, MicrosoftForms, ZipGrade
from pipeline.ingest.readers.quiz_reports import CanvasNewQuiz, CanvasQuiz, MoodleQuiz
from pipeline.ingest.readers.riiid import Riiid
from pipeline.ingest.readers.wide import Wide
from pipeline.ingest.readers.xapi import Xapi
from pipeline.ingest.sources.samples import Sample

# The first to recognize a file reads it.
_IN_ORDER: list[type[Reader]] = [
    Xapi, Caliper, OpenEdx, JsonLines, DataShop, Assistments, Riiid,
    MoodleQuiz, CanvasQuiz, CanvasNewQuiz, Blackboard, ZipGrade, Gradescope, GoogleForms, MicrosoftForms,
    Matrix, Parquet, Csv,
]  # fmt: skip
READERS = {reader.name: reader for reader in _IN_ORDER}


def reader_for(sample: Sample, config: Config) -> Reader:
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
        f"{sample.file.name} is in none of the formats {formats}. {shapes.hint(sample) or 'Move it out of the logs.'}"
    )
