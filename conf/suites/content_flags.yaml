# The `content_flags` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [course_id, item_id, flag, concept, prerequisite, evidence, value, reason, model_id, changed_at]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- expect_key_to_be_unique:
    description: the key (course_id, item_id, flag, concept, prerequisite) is unique
    key: [course_id, item_id, flag, concept, prerequisite]
- expect_column_proportion_of_non_null_values_to_be_between: {column: course_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: item_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: flag, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: concept, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: prerequisite, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: evidence, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: value, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: reason, min_value: 1}
- unexpected_rows_expectation:
    description: each has evidence and a finite value
    unexpected_rows_query: >-
      SELECT 1 FROM {batch} WHERE
      evidence < 1 OR value NOT BETWEEN -100 AND 100
