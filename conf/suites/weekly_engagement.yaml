# The `weekly_engagement` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [learner_id, course_id, week, active_days, active_seconds, answers, correct_answers, resources,
      sessions, episodes, recommendations, followed, passed_over, followed_seconds]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- expect_key_to_be_unique:
    description: the key (learner_id, course_id, week) is unique
    key: [learner_id, course_id, week]
- expect_column_proportion_of_non_null_values_to_be_between: {column: week, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: active_days, min_value: 1}
- expect_column_max_to_be_between: {column: active_days, max_value: 7}
- expect_column_proportion_of_non_null_values_to_be_between: {column: learner_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: course_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: active_seconds, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: answers, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: sessions, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: recommendations, min_value: 1}
- unexpected_rows_expectation:
    description: times are finite, and the counts add up
    unexpected_rows_query: >-
      SELECT 1 FROM {batch} WHERE
      active_seconds NOT BETWEEN 0 AND 1e9 OR followed_seconds NOT BETWEEN 0 AND 1e9
      OR correct_answers NOT BETWEEN 0 AND answers
      OR episodes NOT BETWEEN sessions AND answers + resources
      OR followed + passed_over NOT BETWEEN 0 AND recommendations
