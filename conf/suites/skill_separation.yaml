# The `skill_separation` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [course_id, concept, answers, overall_error, own_error, gain, gain_se, told_apart, model_id]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- expect_key_to_be_unique:
    description: the key (course_id, concept) is unique
    key: [course_id, concept]
- expect_column_proportion_of_non_null_values_to_be_between: {column: course_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: concept, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: answers, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: told_apart, min_value: 1}
- unexpected_rows_expectation:
    description: a gain is finite, and a skill that is told apart has one above zero
    unexpected_rows_query: >-
      SELECT 1 FROM {batch} WHERE
      gain NOT BETWEEN -1e6 AND 1e6 OR gain_se NOT BETWEEN 0 AND 1e6 OR (told_apart AND coalesce(gain, 0) <= 0)
