"""Deleting what only old runs need."""

from pipeline.warehouse.store import CHECKPOINTS, Warehouse
from pipeline.warehouse.tables import TABLES


def vacuum(warehouse: Warehouse, keep_runs: int) -> int:
    """Delete the data files, models and validation results that none of the last runs names. Returns the bytes."""
    kept = warehouse.runs()[-keep_runs:]
    needed = {f"models/{run['model_id']}.npz" for run in kept}
    for snapshot in [{"runs": warehouse.files("runs")}, *map(warehouse.snapshot, kept)]:
        needed |= {f"{TABLES[table].folder}/{file.path}" for table, files in snapshot.items() for file in files}
    reports = tuple(f"validation/run-{run['run']:06}/" for run in kept)

    prefixes = [f"{table.folder}/run-" for table in TABLES.values()] + ["models/", "validation/run-", f"{CHECKPOINTS}/"]
    unneeded = [
        entry
        for prefix in prefixes
        for entry in warehouse.files_under(prefix.rpartition("/")[0])
        if entry.path.startswith(prefix) and entry.path not in needed and not entry.path.startswith(reports)
    ]
    warehouse.delete([entry.path for entry in unneeded])
    return sum(entry.size for entry in unneeded)
