"""Results as short text for a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from pipeline.progress import ending

RECENT_RUNS = 5
METRIC_TITLES = {
    "auc": "AUC",
    "accuracy": "accuracy",
    "likelihood": "likelihood",
    "log_loss": "log loss",
    "calibration_error": "calibration error",
}


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """The first column is aligned left, and the others right."""
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells
    )


def published(status: Mapping[str, Any]) -> str:
    run = status["runs"][-1]
    lines = [f"Published run {run['run']} to {status['warehouse']}"]
    if run["rows_read"]:
        lines += outcomes(run | run["details"] | {"read": run["rows_read"]})
    if refusal := run["details"].get("fit", {}).get("refused"):
        lines.append(f"Refit       refused: {refusal}")
    if "erased_events" in run["details"]:
        lines.append(f"Erased      {run['details']['erased_events']:,} events, and every earlier version of the tables")
    return "\n".join([*lines, *_holdings(status)])


def outcomes(counts: Mapping[str, Any]) -> list[str]:
    skipped, rejected = counts["skipped"], counts["rejected"]
    lines = [
        f"Rows        {counts['read']:,} read = {counts['kept']:,} kept + {counts['duplicates']:,} duplicates"
        f" + {sum(skipped.values()):,} skipped + {sum(rejected.values()):,} rejected"
    ]
    for verb, reasons in [("skipped", skipped), ("rejected", rejected)]:
        lines += [f"{'':12}{count:,} {verb}: {reason}" for reason, count in sorted(reasons.items())]
    if counts["durations_cleared"]:
        lines.append(f"{'':12}{counts['durations_cleared']:,} impossible durations cleared")
    return lines


def status(status: Mapping[str, Any]) -> str:
    if not status["runs"]:
        return "\n".join([f"{status['warehouse']} has no published run.", *_validation(status)])
    columns = ["run", "command", "finished_at", "rows_read", "kept", "duplicates", "skipped", "rejected"]
    runs = [[run[column] for column in columns] for run in status["runs"][-RECENT_RUNS:]]
    return "\n".join([f"Warehouse   {status['warehouse']}", *_holdings(status), "", table(columns, runs)])


def inspection(found: Mapping[str, Any]) -> str:
    lines = []
    for group in found["formats"]:
        first, *others = group["files"]
        lines.append(f"Format      {group['format']}: {first}" + f" and {len(others):,} more" * bool(others))
        lines += [f"{'':12}{ours:11} from {theirs}" for ours, theirs in group["columns"].items()]
    kinds = ", ".join(f"{count:,} {kind}s" for kind, count in found["kinds"].items()) or "none"
    lines += [*outcomes(found["outcomes"]), f"Events      {kinds}; {found['correct_answers']:,} answers are right"]
    for rows in filter(None, [found["events"], found["rejects"]]):
        columns = [name for name in rows[0] if name != "event_id" and any(row[name] is not None for row in rows)]
        lines += ["", table(columns, [[_short(row[name]) for name in columns] for row in rows])]
    return "\n".join(lines)


def evaluation(result: Mapping[str, Any]) -> str:
    rows = []
    for scores in [*result["models"], result["baseline"]]:
        ranges = [found and f"{found[0]:.3f}-{found[1]:.3f}" for found in map(scores["intervals"].get, METRIC_TITLES)]
        rows += [[scores["model"], *map(scores.get, METRIC_TITLES)], ["", *ranges]]
    scored = "first answers of a next visit" if result["protocol"] == "next-visit" else "answers"
    title = f"{result['answers']:,} held-out {scored}, with 95% intervals from resampling learners"
    return f"{title}\n{table(['model', *METRIC_TITLES.values()], rows)}"


def recovery(found: Mapping[str, Any]) -> str:
    rows = [[name, *scores.values()] for name, scores in found["parameters"].items()]
    last = len(found["kl"])
    shown = [number for number in (1, 2, 5, 10, 20, 50) if number < last] + [last]
    history = [[number, found["log_likelihood"][number - 1], found["kl"][number - 1]] for number in shown]
    return "\n\n".join(
        [
            f"{found['model']} on {found['learners']:,} simulated learners: {ending(found['converged'], last)}",
            table(["", "values", "MSE", "aligned MSE", "r", "normalized error"], rows),
            table(["iteration", "log-likelihood", "KL"], [*history, ["truth", found["true_log_likelihood"], 0.0]]),
        ]
    )


def _holdings(status: Mapping[str, Any]) -> list[str]:
    model = "none yet"
    if fitted := status["model"]:
        model = f"{fitted['id']}, fitted on {fitted['learners']:,} learners, "
        model += ending(fitted["converged"], fitted["iterations"])
    return [
        f"Model       {model}",
        *_validation(status),
        "",
        table(["table", "rows"], list(status["rows"].items())),
    ]


def _validation(status: Mapping[str, Any]) -> list[str]:
    if not (last := status["last_validation"]):
        return []
    if last["passed"]:
        return [f"Validation  all {sum(last['expectations'].values())} expectations passed"]
    return [f"Validation  FAILED at {last['at']}", *(f"{'':12}{failure}" for failure in last["failures"])]


def _short(value: object) -> str | None:
    """A log's text may be long, or hold control characters that a terminal would obey."""
    text = "".join(character if character.isprintable() else "?" for character in str(value))
    return None if value is None else text if len(text) <= 60 else f"{text[:25]}…{text[-34:]}"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.4f}"
    return "-" if value is None else f"{value:,}" if type(value) is int else str(value)
