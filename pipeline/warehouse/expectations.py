"""Importing this registers the expectations with Great Expectations, which is slow to import."""

import uuid
from typing import Any, ClassVar

from great_expectations.core.metric_domain_types import MetricDomainTypes
from great_expectations.execution_engine import SparkDFExecutionEngine
from great_expectations.expectations import UnexpectedRowsExpectation
from great_expectations.expectations.expectation import BatchExpectation
from great_expectations.expectations.metrics.metric_provider import metric_value
from great_expectations.expectations.metrics.query_metric_provider import QueryMetricProvider
from great_expectations.expectations.metrics.table_metric_provider import TableMetricProvider
from great_expectations.validator.metric_configuration import MetricConfiguration

from pipeline.spark.keys import count_repeats

COUNT, REPEATS, SIZE = "unexpected_rows_query.count_in_own_view", "table.repeated_keys", "table.row_count"


class CountInOwnView(QueryMetricProvider):
    """The stock metric names every batch `tmp_view`, which another suite, or the session's owner, may be using."""

    metric_name = COUNT
    value_keys = ("unexpected_rows_query",)

    @metric_value(engine=SparkDFExecutionEngine)
    def _spark(cls, execution_engine: Any, metric_domain_kwargs: Any, metric_value_kwargs: Any, **_: Any) -> int:
        rows, *_rest = execution_engine.get_compute_domain(metric_domain_kwargs, domain_type=MetricDomainTypes.TABLE)
        view = f"learntrace_{uuid.uuid4().hex}"
        rows.createTempView(view)
        try:
            return int(rows.sparkSession.sql(metric_value_kwargs["unexpected_rows_query"].format(batch=view)).count())
        finally:
            rows.sparkSession.catalog.dropTempView(view)


class UnexpectedRowsCount(UnexpectedRowsExpectation):
    """Its parent runs the query twice: to count the rows, and to fetch some that no result here keeps."""

    metric_dependencies: ClassVar[tuple[str, ...]] = (COUNT,)

    def _validate(self, metrics: dict[str, Any], *arguments: Any, **options: Any) -> Any:
        stock = {"unexpected_rows_query.table": [], "unexpected_rows_query.row_count": metrics[COUNT]}
        return super()._validate(stock, *arguments, **options)


class RepeatedKeys(TableMetricProvider):
    metric_name = REPEATS
    value_keys = ("key",)

    @metric_value(engine=SparkDFExecutionEngine)
    def _spark(cls, execution_engine: Any, metric_domain_kwargs: Any, metric_value_kwargs: Any, **more: Any) -> int:
        rows, *_ = execution_engine.get_compute_domain(metric_domain_kwargs, domain_type=MetricDomainTypes.TABLE)
        return count_repeats(rows, metric_value_kwargs["key"], more["metrics"][SIZE])

    @classmethod
    def _get_evaluation_dependencies(cls, metric: Any, *arguments: Any, **options: Any) -> Any:
        return {SIZE: MetricConfiguration(SIZE, metric.metric_domain_kwargs)}


class ExpectKeyToBeUnique(BatchExpectation):
    """No two rows share the key. Many rows are grouped only if some hash of theirs repeats."""

    key: list[str]
    metric_dependencies: ClassVar[tuple[str, ...]] = (REPEATS,)
    success_keys: ClassVar[tuple[str, ...]] = ("key",)

    def _validate(self, metrics: dict[str, Any], *arguments: Any, **options: Any) -> Any:
        return {"success": not metrics[REPEATS], "result": {"observed_value": metrics[REPEATS]}}
