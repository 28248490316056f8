"""Digests by which a file is recognised under another name, or as one of a kind."""

import hashlib
import re
from collections.abc import Sequence
from typing import NamedTuple

from pipeline.config import Config, Input
from pipeline.reading.files.decoding import ZIP
from pipeline.reading.files.samples import FileSample
from pipeline.reading.formats.documents import DocumentReader, is_json
from pipeline.reading.formats.plain import likeliest_layout
from pipeline.reading.formats.registry import READERS

START_LINES = 3  # the lines, or rows, that go into the digest of a file's start
DIGEST_LENGTH = 16  # in hexadecimal characters


class FileDigests(NamedTuple):
    shape: str | None = None  # of its header, or of what stands for one
    start: str | None = None  # of its first records, where they can be told
    content: str | None = None  # of all of it, unpacked, as far as that was seen
    has_records: bool = True  # A header alone could begin any file of its shape.

    @classmethod
    def of(cls, sample: FileSample) -> "FileDigests":
        rest = str(sample.checksum or sample.file.size)
        if sample.table is not None:
            start = _first_rows(sample)
            shape = _digest(sample.table.column_names)
            return cls(shape, start, start and _digest([start, rest]), len(sample.table) > 0)
        content = hashlib.sha256(sample.content + (b"" if sample.is_whole else rest.encode())).hexdigest()[
            :DIGEST_LENGTH
        ]
        # Its encoding may be among the settings that are to be recalled.
        sample = (
            sample
            if sample.content.startswith(ZIP) or sample.content.isascii()
            else sample.read_as(Input(encoding="latin-1"))
        )
        if not is_json(sample):
            titles = len(layout.above) if (layout := likeliest_layout(sample, Config())) else 0
            shape, start = _digest(sample.lines[titles:][:1]), _digest(sample.lines[: titles + START_LINES])
            return cls(shape, start, content, any(sample.lines[titles + 1 :]))
        start = _digest(sample.lines[:START_LINES])
        formats = [
            one for one in READERS.values() if issubclass(one, DocumentReader) and one.recognizes(sample, Config())
        ]
        keys = sorted(re.findall(r'"([^"]*)"\s*:', sample.text.partition("}")[0]))
        is_by_lines = any(line.rstrip().endswith("}") for line in sample.lines[:1])
        return cls(_digest([formats[0].name] if formats else keys), start if is_by_lines else None, content, bool(keys))


def _first_rows(sample: FileSample) -> str | None:
    assert sample.table is not None
    try:
        return _digest(list(map(str, sample.table[:START_LINES].to_pylist())))
    except (ValueError, OverflowError):  # Python cannot hold some value, which reading the file will judge.
        return None


def _digest(lines: Sequence[str]) -> str:
    return hashlib.sha256("\n".join(lines).encode(errors="replace")).hexdigest()[:DIGEST_LENGTH]
