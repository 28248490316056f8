# The `questions` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [course_id, item_id, title, text, skills, difficulty, difficulty_se, concepts, loadings, answers,
      graded_answers, correct_answers, new_item, model_id, first_tries, first_try_share, item_rest_correlation]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- expect_key_to_be_unique:
    description: the key (course_id, item_id) is unique
    key: [course_id, item_id]
- expect_column_proportion_of_non_null_values_to_be_between: {column: course_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: item_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: difficulty, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: concepts, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: loadings, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: model_id, min_value: 1}
# With `irt`'s anchors, difficulties are on their scale, which may run to thousands.
- expect_column_min_to_be_between: {column: difficulty, min_value: -100000}
- expect_column_max_to_be_between: {column: difficulty, max_value: 100000}
- unexpected_rows_expectation:
    description: loadings and the standard error are finite and not negative, and the counts add up
    unexpected_rows_query: >-
      SELECT 1 FROM {batch} WHERE
      size(loadings) != size(concepts) OR difficulty_se NOT BETWEEN 0 AND 1e5
      OR size(filter(loadings, w -> w IS NULL OR w NOT BETWEEN 0 AND 1000)) > 0
      OR correct_answers NOT BETWEEN 0 AND graded_answers
      OR graded_answers > answers
- unexpected_rows_expectation:
    description: the figures of first tries are in range
    unexpected_rows_query: >-
      SELECT 1 FROM {batch} WHERE
      first_tries < 0 OR first_try_share NOT BETWEEN 0 AND 1 OR item_rest_correlation NOT BETWEEN -1 AND 1
