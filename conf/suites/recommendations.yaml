# The `recommendations` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [learner_id, course_id, kind, rank, concept, item_id, p_correct, expected_gain, reason, timestamp,
      model_id]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- expect_key_to_be_unique:
    description: the key (learner_id, course_id, kind, rank) is unique
    key: [learner_id, course_id, kind, rank]
- expect_column_proportion_of_non_null_values_to_be_between: {column: learner_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: course_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: kind, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: rank, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: concept, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: reason, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: model_id, min_value: 1}
- unexpected_rows_expectation:
    description: each has its item, and a chance or else a gain
    unexpected_rows_query: >-
      SELECT 1 FROM {batch} WHERE
      kind NOT IN ('skill', 'resource', 'question') OR rank < 1
      OR (kind = 'skill') != (item_id IS NULL)
      OR (kind = 'resource') != (p_correct IS NULL)
      OR p_correct NOT BETWEEN 0 AND 1 OR expected_gain NOT BETWEEN 0 AND 100
