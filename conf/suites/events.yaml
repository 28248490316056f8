# The `events` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [event_id, learner_id, course_id, item_id, kind, correct, position, timestamp, order, duration,
      skills, session_id, score, graded_at]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- unexpected_rows_expectation:
    description: the key (event_id) is unique
    # 96 bits of hash group faster than text does, and are as good as the key.
    # Distributing first spares each task a large grouping in which no two rows meet.
    unexpected_rows_query: >-
      SELECT 1 FROM (
        SELECT xxhash64(event_id) AS a, hash(event_id) AS b
        FROM {batch} DISTRIBUTE BY a
      ) GROUP BY a, b HAVING count(*) > 1
- expect_column_proportion_of_non_null_values_to_be_between: {column: event_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: learner_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: course_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: item_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: kind, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: position, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: session_id, min_value: 1}
- expect_column_min_to_be_between: {column: position, min_value: 1}
- unexpected_rows_expectation:
    description: the kind is known, only answers are graded, and durations are possible
    unexpected_rows_query: >-
      SELECT 1 FROM {batch} WHERE
      kind NOT IN ('answer', 'resource', 'recommendation')
      OR correct NOT IN (0, 1)
      OR (kind != 'answer' AND correct IS NOT NULL)
      OR score NOT BETWEEN 0 AND 1
      OR duration NOT BETWEEN 0 AND 1e9
