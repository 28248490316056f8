"""What an erasure finds: a learner's rows, and the log files that are named after them. It needs no Spark."""

import hashlib
import json
from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from pipeline.config import Config
from pipeline.core.paths import without_container
from pipeline.core.progress import log
from pipeline.errors import InputError
from pipeline.reading import pseudonyms
from pipeline.reading.erased import Erased, digest, stored_ids
from pipeline.reading.formats.xapi import Xapi
from pipeline.warehouse.storage.datafiles import DataFile
from pipeline.warehouse.store import Snapshot, Warehouse
from pipeline.warehouse.tables import TABLES

ACCOUNT_STAYS = "Warning: the account %s has that name, and stays. To erase it, give its whole id."
LEARNER_STAYS = "Warning: the learner %s has nearly that id, and stays. If it is the same person, erase that too."
OF_ROWS = ["events", "set_aside"]


def checked_key(warehouse: Warehouse, key_id: str | None, config: Config) -> bytes | None:
    """The pseudonym key, which must be the warehouse's own. With another, every learner would turn into a new one."""
    key = pseudonyms.pseudonym_key(config)
    if key_id not in (None, pseudonyms.key_id(key)):
        had = "without pseudonyms" if key_id == pseudonyms.key_id(None) else "with pseudonyms under a key"
        raise InputError(
            f"{warehouse.name} was built {had}, and these settings differ. "
            f"Use the same privacy.pseudonyms and ${pseudonyms.KEY_VARIABLE} as before, or a new warehouse."
        )
    return key


def withheld(source: str) -> str:
    """What stands for a file's name once it may not be kept. The same file can still be recognised by it."""
    return pseudonyms.WITHHELD_NAME + hashlib.sha256(source.encode()).hexdigest()


def stored_names(sources: Sequence[str], known: Container[str], erased: Erased) -> dict[str, str]:
    """The name under which the table `sources` has each of these files, or should have it."""
    sharing = Counter(map(without_container, sources))

    def stored_name(source: str) -> str:
        earlier = without_container(source)
        for name in [source, earlier] if sharing[earlier] == 1 else [source]:
            if name in known:
                return name
            if withheld(name) in known:
                return withheld(name)
        return withheld(source) if erased.is_named_in(source) else source

    return {source: stored_name(source) for source in sources}


def looked_up(warehouse: Warehouse, files: Snapshot, given: Sequence[str], key: bytes | None) -> tuple[list[str], bool]:
    """The stored ids of the learners whom logs call this, and whether any version of the tables has any of them."""
    wanted = {one.strip(): stored_ids(one.strip(), key) for one in given}
    digests = set(warehouse.read("erased", files["erased"])["digest"].to_pylist())
    present = _learners(warehouse, files, _among(set().union(*wanted.values())))
    if not key:
        _warn_of_similar_ids(warehouse, files, wanted, present)
    if not (lacking := [name for name, ids in wanted.items() if not ids & present]):
        return sorted(set().union(*wanted.values())), True

    # Their rows may have been withdrawn, and still be in the versions that a rollback could restore.
    versions = {table: _every_file(warehouse, table) for table in [*OF_ROWS, "rejects", "sources"]}
    present |= _learners(warehouse, versions, _among(set().union(*map(wanted.__getitem__, lacking))))
    is_there = bool(present)
    for name in (name for name in lacking if not wanted[name] & present):
        was_given = any(digest(one) in digests for one in wanted[name])
        if account := _account(warehouse, versions, name, was_given=was_given):
            wanted[name], is_there = {account}, True
        elif _is_mentioned(warehouse, versions, Erased(set(map(digest, wanted[name])), key)):
            is_there = True
            log.warning("Warning: %s matches no events, but only rejects or a file's name.", _called(name, given, key))
        elif was_given:
            log.warning("Warning: %s matches nothing. It was given to `erase` before.", _called(name, given, key))
        else:
            log.warning(
                "Warning: %s matches nothing, so nothing of theirs is erased. Any rows that come under that id will be "
                "skipped. `learntrace inspect` shows which id a log's learners are known by.",
                _called(name, given, key),
            )
    return sorted(set().union(*wanted.values())), is_there


def account_name(learner_id: str) -> str | None:
    """The name in the id of an xAPI account, which is `<home page>#<name>`. None for any other id."""
    home, _, name = learner_id.rpartition("#")
    return name if "://" in home else None


def rows_of(warehouse: Warehouse, files: Snapshot, ids: Sequence[str], key: bytes | None) -> dict[str, int]:
    """How many rows of each table erasing these stored ids would remove."""
    counts = {
        name: warehouse.dataset(name, files[name]).count_rows(_among(set(ids)))
        for name, table in TABLES.items()
        if "learner_id" in table.columns and not table.internal
    }
    erased, batches = Erased(set(map(digest, ids)), key), warehouse.dataset("rejects", files["rejects"]).to_batches()
    return counts | {"rejects": sum(len(batch) - len(erased.without(pa.table(batch))) for batch in batches)}


def entries_naming_erased(warehouse: Warehouse) -> Iterator[str]:
    """The log entries in which another program's statistics have an erased learner as a file's least or greatest."""
    digests = set(warehouse.read("erased", warehouse.files("erased"))["digest"].to_pylist())
    for table in TABLES.values():
        for entry in warehouse.children(f"{table.folder}/_delta_log") if "learner_id" in table.columns else []:
            lines = warehouse.get(entry.path).splitlines() if entry.extension == "json" else []
            actions = [json.loads(line) for line in lines if b"minValues" in line and line.endswith(b"}")]
            files = [json.loads(one.get("stats") or "{}") for action in actions for one in action.values()]
            bounds = {file.get(end, {}).get("learner_id") for file in files for end in ("minValues", "maxValues")}
            if any(bound and digest(bound) in digests for bound in bounds):
                yield entry.path


def _warn_of_similar_ids(
    warehouse: Warehouse, files: Snapshot, wanted: Mapping[str, set[str]], present: set[str]
) -> None:
    """Warn of stored ids that may be the same person: in another case, as 7.0 for 7, or as an account's name."""

    def folded(ids: ds.Expression | pa.Array) -> ds.Expression | pa.Array:
        return pc.utf8_lower(pc.replace_substring_regex(ids, r"\.0$", ""))

    given, learner = folded(pa.array(wanted, pa.string())), ds.field("learner_id")
    matched = pa.array([name for name, ids in wanted.items() if ids & present], pa.string())
    account = pc.replace_substring_regex(learner, "(?s)^.*://.*#", "")
    # A name that is no learner's whole id means the account of just that name, which is not warned of.
    is_alike = folded(learner).isin(given) | account.isin(matched)
    is_alike |= folded(account).isin(given) & ~account.isin(pa.array(wanted, pa.string()))
    for similar in sorted(_learners(warehouse, files, is_alike).difference(*wanted.values())):
        log.warning(ACCOUNT_STAYS if account_name(similar) else LEARNER_STAYS, similar)


def _account(warehouse: Warehouse, files: Snapshot, name: str, *, was_given: bool) -> str | None:
    """The one xAPI account with this name."""
    learner = ds.field("learner_id")
    broken = warehouse.dataset("rejects", files["rejects"]).to_batches(
        ["raw"], pc.match_substring(ds.field("raw"), name)
    )
    named = {one for batch in broken for raw in batch["raw"].to_pylist() for one in Xapi.learners_in(raw)}
    named |= _learners(warehouse, files, pc.ends_with(learner, f"#{name}"))
    found = sorted(one for one in named if account_name(one) == name)
    if len(found) > 1:
        raise InputError(f"'{name}' is the name of {len(found)} accounts: {', '.join(found)}. Give the one to erase.")
    if found and was_given:  # It may then have meant someone else.
        log.warning(ACCOUNT_STAYS, found[0])
    return found[0] if found and not was_given else None


def _called(name: str, given: Sequence[str], key: bytes | None) -> str:
    """How a warning refers to a given id. With pseudonyms it is by number, so that no real id reaches a log."""
    return f"id {[one.strip() for one in given].index(name) + 1} of {len(given)}" if key else f"'{name}'"


def _among(ids: set[str]) -> ds.Expression:
    return ds.field("learner_id").isin(pa.array(ids, pa.string()))


def _learners(warehouse: Warehouse, files: Snapshot, wanted: ds.Expression) -> set[str]:
    datasets = (warehouse.dataset(table, files[table]) for table in OF_ROWS)
    batches = (batch for dataset in datasets for batch in dataset.to_batches(["learner_id"], wanted))
    return {learner for batch in batches for learner in pc.unique(batch["learner_id"]).to_pylist()}


def _is_mentioned(warehouse: Warehouse, files: Snapshot, erased: Erased) -> bool:
    names = pc.unique(warehouse.dataset("sources", files["sources"]).to_table(["source"])["source"]).to_pylist()
    rejects = map(pa.table, warehouse.dataset("rejects", files["rejects"]).to_batches())
    return any(map(erased.is_named_in, names)) or any(not erased.without(rows).equals(rows) for rows in rejects)


def _every_file(warehouse: Warehouse, table: str) -> list[DataFile]:
    folder = f"{TABLES[table].folder}/"
    paths = (entry.path.removeprefix(folder) for entry in warehouse.files_under(folder.rstrip("/")))
    return [DataFile(path, 0, 0) for path in paths if path.endswith(".parquet") and not path.startswith(("_", "."))]
