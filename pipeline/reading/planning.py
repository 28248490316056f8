"""Making the plan: sample each file, choose its reader, and survey all of it where the sample leaves a doubt."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import pyarrow as pa

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.reading.files import streams
from pipeline.reading.files.access import Access
from pipeline.reading.files.log_file import SPARK_ONLY_ENDINGS, LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.files.streams import Scan
from pipeline.reading.formats.base import Reader
from pipeline.reading.formats.tabular.reader import RUNS_ON, TableReader
from pipeline.reading.plan import Route, Source
from pipeline.reading.typing.spellings import Facts

# For a source's name and a sample: its reader, or none if it is no log, and the settings to read it with.
Choose = Callable[[str, FileSample], tuple[Reader | None, Config]]


class Part(NamedTuple):
    """A file to read. `Source` says what the other fields are."""

    file: LogFile
    name: str
    arrival: int = 0
    withdrawal: int | None = None


@dataclass(frozen=True)
class Plan:
    sources: list[Source]
    facts: Facts


def make_plan(
    access: Access, parts: Sequence[Part], choose: Choose, config: Config, known: Facts | None = None
) -> Plan:
    """Decide how each part is read. `known` has the facts of other files that are read with these."""
    by_name = {part.file.name: part for part in parts}
    sources, facts = [], defaultdict[str, Facts](set)
    in_doubt, quoted = list[Source](), list[Source]()
    for sample, scan in access.samples([part.file for part in parts], config):
        file, name, arrival, withdrawal = by_name[sample.file.name]
        reader, own = choose(name, sample)
        if not reader:
            continue
        sample = sample.read_as(own.input)
        source = Source(name, file, reader, _route(sample, scan, reader, own), own, arrival, withdrawal)
        sources.append(source)
        facts[name] |= (sampled := reader.survey(reader.sampled(sample, own), file, own))
        if not sample.is_whole and reader.is_in_doubt(sampled):
            in_doubt.append(source)
        elif not sample.is_whole and scan.has_quotes and _could_join_lines(source):
            quoted.append(source)

    for name, found in access.surveyed(in_doubt, _all_facts) + access.surveyed(quoted, _line_breaks, quoted_only=True):
        facts[name] |= found
    all_facts: Facts = set(known or ()).union(*facts.values())
    return Plan([_resolved(source, facts[source.name], all_facts) for source in sources], all_facts)


def whole_sample(access: Access, file: LogFile, size: int, config: Config) -> FileSample:
    """A sample of up to `size` bytes. The caller checks that this is all of the file."""
    if file.size > size or file.kind != "file":
        return FileSample(file)
    with streams.opened(file, access.content(file)) as stream:
        return FileSample.of(stream, file, config.input.encoding, size)


def _route(sample: FileSample, scan: Scan, reader: Reader, config: Config) -> Route:
    if sample.table is not None:
        return Route.FRAME if sample.is_frame else Route.PARQUET
    if sample.has_plain_lines and not reader.is_one_document:
        return Route.STREAM if scan.has_huge_line else Route.LINES
    if sample.file.size > config.limits.whole_file_bytes:
        raise InputError(f"{sample.file.name} has to be read whole, and is {streams.TOO_LARGE}.")
    return Route.WHOLE


def _could_join_lines(source: Source) -> bool:
    """Whether a quoted field of this source may be let run over several lines.

    One task has to read a file with line breaks in its fields, so a very large one keeps to its lines.
    """
    file = source.file
    is_small = file.size <= source.config.limits.whole_file_bytes and not file.uri.endswith(SPARK_ONLY_ENDINGS)
    return source.route == Route.LINES and source.reader.has_quotes and is_small


def _all_facts(source: Source, batch: pa.Table) -> tuple[str, Facts]:
    return source.name, source.reader.survey(batch, source.file, source.config)


def _line_breaks(source: Source, batch: pa.Table) -> tuple[str, Facts]:
    runs_on = isinstance(source.reader, TableReader) and source.reader.runs_on(batch)
    return source.name, {RUNS_ON} if runs_on else set()


def _resolved(source: Source, facts: Facts, all_facts: Facts) -> Source:
    source = replace(source, reader=source.reader.resolved(facts, all_facts, source.file, source.config))
    return replace(source, route=Route.STREAM) if RUNS_ON in facts and _could_join_lines(source) else source
