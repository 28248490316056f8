"""Importing this registers the expectation with Great Expectations, which is slow to import."""

import uuid
from typing import Any, ClassVar

from great_expectations.core.metric_domain_types import MetricDomainTypes
from great_expectations.execution_engine import SparkDFExecutionEngine
from great_expectations.expectations import UnexpectedRowsExpectation
from great_expectations.expectations.metrics.metric_provider import metric_value
from great_expectations.expectations.metrics.query_metric_provider import QueryMetricProvider

COUNT = "unexpected_rows_query.count_in_own_view"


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
