# The `learner_state` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [learner_id, course_id, concept, mean, sd, p_correct, expected_score,
       answers, correct_answers, last_practised, position, timestamp, new_learner, model_id]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- unexpected_rows_expectation:
    description: the key (learner_id, course_id, concept) is unique
    # 96 bits of hash group faster than text does, and are as good as the key.
    # Distributing first spares each task a large grouping in which no two rows meet.
    unexpected_rows_query: >-
      SELECT 1 FROM (
        SELECT xxhash64(learner_id, course_id, concept) AS a, hash(learner_id, course_id, concept) AS b
        FROM {batch} DISTRIBUTE BY a
      ) GROUP BY a, b HAVING count(*) > 1
- expect_column_proportion_of_non_null_values_to_be_between: {column: learner_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: course_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: concept, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: model_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: mean, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: sd, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: p_correct, min_value: 1}
- expect_column_min_to_be_between: {column: mean, min_value: -10000}
- expect_column_max_to_be_between: {column: mean, max_value: 10000}
- expect_column_min_to_be_between: {column: sd, min_value: 0, strict_min: true}
- expect_column_max_to_be_between: {column: sd, max_value: 10000}
- expect_column_min_to_be_between: {column: p_correct, min_value: 0}
- expect_column_max_to_be_between: {column: p_correct, max_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: expected_score, min_value: 1}
- expect_column_min_to_be_between: {column: expected_score, min_value: 0}
- expect_column_max_to_be_between: {column: expected_score, max_value: 1}
