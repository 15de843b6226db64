"""The summary of every warning, by its code. This is all the text of a warning that a report can show.

Codes are stable, and docs/diagnostics.md lists them. A code with several summaries has one `code.variant` for each.
A summary is a format string with these fields:

- `{key}`: the study key;
- `{examples}`: example values in brackets, which the report leaves out;
- a count, written `{rows}`, `{share:.0%}` or, with its noun, `{rows:row}` and `{people:person/people}`;
- a name, such as `{column!r}` or `{file}`.
"""

SUMMARIES = {
    # Files.
    "unread_file": "{file} looks like a data file, but is not read.",
    "data_above_header": "{file} has a row above its header that looks like data and is not read{examples}.",
    "row_names": "The rows of {file} have one field more than its header.",
    "unnamed_column": "The last column of {file} has values but no name.",
    "unclosed_quote": "In {file}, a quoted field runs over what look like further rows{examples}.",
    "unclosed_quote.ignored": "In {file}, a quote is ignored, and the lines after it are read as rows{examples}.",
    "unknown_encoding": "{file} is not UTF-8, and is read as Windows-1252, giving {column!r} rare letters{examples}.",
    "uncalculated_formulas": "The sheet {sheet!r} of {file} has formulas that no spreadsheet has calculated.",
    "merged_cells": "The sheet {sheet!r} of {file} has cells merged over several rows{examples}.",
    "full_sheet": "The sheet {sheet!r} of {file} is full to its last row, so further rows may have been cut off.",
    "skipped_sheet": "The sheet {sheet!r} of {file} has a cell far from all others, and is skipped.",
    "misread.deleted_rows": "{file} has deleted rows. The release that made this run read them, or lost other rows.",
    "misread.int96": "{file} has INT96 timestamps outside 1678 to 2261. The release that made this run misread them.",
    "misread.delta": "{file} is a Delta table. The release that made this run also read files that are not live.",
    "misread.r_missing": "{file} has R's NA for missing text. The release that made this run read it as a value.",
    "misread.code_list": "The release that made this run misread the quotes, the heading or the excluded codes of "
    "the code list {file}.",
    # Values.
    "ambiguous_number": "In {file}, {column!r} holds numbers that may be fractions or whole numbers{examples}.",
    "comma_in_number": "In {file}, {column!r} holds numbers with a comma, which are read as fractions{examples}.",
    "numbers_as_codes": "In {file}, {column!r} holds equal numbers that are kept apart, as codes{examples}.",
    "word_as_missing": "In {file}, {column!r} holds a word that is read as a missing value{examples}.",
    "missing_word_as_value": "The text column {column!r} holds {word} in {rows:row}, which is read as a value.",
    "value_labels": "{column!r} has value labels, but a formula takes it as a quantity.",
    "similar_values": "{column!r} has values that differ only by case, spaces or stray marks{examples}.",
    "numbers_as_text": "{column!r} looks like numbers, but it is text{examples}, which a formula takes as a factor.",
    # Times.
    "implausible_time": "{column!r} holds a date that may be mistyped or may stand for a missing date{examples}.",
    "implausible_time.numbers": "{column!r} holds numbers that look like {unit}.",
    "partial_dates": "{column!r} has {rows:date} without a day or a month{examples}.",
    "two_digit_years": "In {file}, the years of {column!r} have two digits, and are taken to lie from {years}.",
    "two_digit_years.sql": "{key}: in SQL, %y puts every year between 1969 and 2068.",
    "dates_as_numbers": "{column!r} holds numbers that are all dates in digits{examples}.",
    "unconverted_dates": "The study's SQL computes with {column!r} as it is written in {file}{examples}, not as dates.",
    "utc_time": "{column!r} holds times in UTC, so a midnight east of Greenwich is dated on the day before.",
    "time_of_day_dropped": "{column} has times of day, which are dropped.",
    "time_of_day_dropped.same_day": "Times of day are dropped, so follow-up ends on the day it begins in {rows:row}"
    "{examples}.",
    "binary_event_date": "event_date is a time, but {column!r} holds only 0 and 1.",
    "undated_event": "An event has no exit to date it in {rows:row}{examples}.",
    "exit_before_birth": "Exit is before birth in {rows:row}{examples}.",
    "one_day_gap": "{spells:spell} began the day after the previous one ended{examples}.",
    "time_in_days.caliper": "The caliper on {column!r} is {width}, which with dates means days.",
    "time_in_days.risk": "{key}: with dates, plain numbers are days.",
    # Linked tables and exposures.
    "empty_table": "{key} has no rows.",
    "unknown_person": "{key}: left out {unknown:row} of {rows}, whose ids{examples} are not in the cohort.",
    "undated_records": "{key}: left out {records:record} without a date.",
    "records_without_value": "{key} is missing in {records:record}. Such records are left out.",
    "not_in_look_up": "{key} has no row for the {columns} of {records:record}.",
    "tied_outcome_records": "{key}: the first date has records with different values for {cases:case}.",
    "equal_numbers": "{key} counts {first!r} and {second!r} as different values, because it compares them as text.",
    "zero_days": "{key} is 0 in {records:record}, and default_days does not replace 0.",
    "self_confirmation": "{key} selects some of the records that it is to confirm, and such a record confirms itself.",
    "no_records": "{key} finds no record of anyone in the cohort.",
    "unused_code": "{key}: no record of {table} has {codes}.",
    "unused_code.several": "No records were found for {codes}, in {lists}.",
    "code_in_other_column": "{key}: one column of the file is used, but another has a code of {table}{examples}.",
    "several_codes_in_cell": "{key} has what looks like a list of codes in {cells:cell}{examples}.",
    "codes_collide": "{key} selects {records:record} of {table} whose code may be a different one, because case and "
    "dots are ignored{examples}.",
    "code_variant": "{key} misses {records:record} of {table} whose code differs from a listed one only by padding "
    "or quotes{examples}.",
    "concept_set.descendants": "{key}: {file} asks for the descendants or the mapped concepts of {codes:code}, "
    "but they are not looked up.",
    "concept_set.unknown": "{key}: the table of ancestors lacks {codes:concept}{examples}.",
    "excluded_codes": "{key}: in {file}, it is not clear whether the marks of {codes:code} exclude them{examples}.",
    "excluded_codes.contradiction": "{key}: the file lists {codes:code}, but its marks also exclude them{examples}.",
    "concept_set.several": "{key}: {file} holds {sets:concept set}, which are all used.",
    "digits_lost": "{key} is stored as numbers, which have lost any trailing zero.",
    "digits_lost.floats": "{key} is stored as floating-point numbers, which have lost the last digits of long codes.",
    "digits_lost.records": "{key} is in scientific notation in {records:record}{examples}, and may have lost digits.",
    "digits_lost.list": "{key}: {codes:code} may have lost digits, and no record matches{examples}.",
    "digits_lost.ids": "Some ids may have lost their last digits{examples}.",
    "sql_log_base": "{key}: in SQL, log() has base 10.",
    "sql_nan": "{key}: the SQL computes something undefined, such as 0 / 0, and takes it as larger than any number.",
    "unknown_level": "{key}: {column} is never {level!r}.",
    "short_look_back": "{key}: the {part} reaches back before the person's records begin for {cases} of "
    "{all_cases:case} and {controls} of {all_controls:control}.",
    "future_information": "{column!r} depends on values of {date!r} from after the index date, for {cases} of "
    "{all_cases:case} and {controls} of {all_controls:control}. That causes immortal time bias.",
    "future_information.exclusion": "{key} depends on values of {date!r} from after entry, for {people:person/people}. "
    "That causes immortal time bias.",
    "future_information.eligible": "{key} depends on values of {date!r} from after the index date, in "
    "{spells:spell}. That causes immortal time bias.",
    "future_information.record": "{key} depends on values of {date!r} from after the exposure's date, in "
    "{records:record}. That causes immortal time bias.",
    "future_information.confirmation": "{key} is known only once it is confirmed, but entry or a variable uses it from "
    "its first record on. That causes immortal time bias.",
    "case_only_value": "{key}: {column!r} is recorded almost only for people who become cases: for {cases} of "
    "{all_cases:case}, but for {others} of {all_others:other person/other people} in the sample.",
    "case_only_value.exclusion": "{key} excludes {people:person/people}, almost all of whom become cases.",
    "case_only_value.matching": "Matching on {columns} selects people who become cases: {cases} of the "
    "{controls:control} do, but only {share:.0%} of the cohort.",
    # Sampling and measurements.
    "cases_without_control": "No control is eligible for {alone:case} of {cases}.",
    "uninformative_surrogate.one_level": "counter_match names {column!r}, which has only one level.",
    "uninformative_surrogate.cases": "Every case has the same level of {column!r}.",
    "subcohort_of_cases": "In {strata:stratum/strata}, the subcohort has no one without the outcome.",
    "unequal_follow_up": "{setting} needs a closed cohort, but follow-up is unequal: of {people} people without the "
    "outcome, {short} are followed for less than the longest.",
    "column_renamed": "The sets have a column {column!r} of their own, so the cohort's is called {name!r} there.",
    "members_dropped": "Dropped from the stored sets: {cases:case} and {controls:control} {reason}.",
    "ignored_key": "{key} has no effect: the stored sets were drawn with {setting}.",
    "ignored_key.level": "{key} has a label for a level that no one has, and none for another level.",
    "ignored_key.unused": "{key} has no effect, because {reason}.",
    "measurements_pending": "The file of [measurements] is not there yet, so their names are not checked.",
    "measurements_unused": "No model uses a column of [measurements].",
    "measurements_incomplete": "The measurements lack a row for {people:person/people} whom the analysis needs, so the "
    "estimates are provisional.",
    "derived_without_measurement": "{key} has a value for {members:member} whose {column!r} is missing, so they count "
    "as measured.",
    # Models.
    "matched_term": "{key}: {column!r} is matched on, so only its interactions can be estimated.",
    "outcome_as_term": "{key}: {column!r} is the outcome, and cannot be a term too.",
    "break_outside_data": "A break of cut({column}) lies outside the analysed values, so an interval is empty.",
    "ratio_at_zero": "{column!r} is treated as a number, so {term} is the ratio at {column} = 0, which no one has.",
    "surrogate_not_in_model": "{key} leaves out the surrogate {surrogate!r}, so its estimates are biased unless the "
    "surrogate has no effect of its own.",
    "time_scale_ignored": "{key}: {setting} does not use the time scale, so the fit is not adjusted for {scale}.",
    "events_not_counted": "{key}: {later} of {events:event} come after {outcome} has ended follow-up, and are not "
    "counted. The model is for the event before {outcome}.",
    "events_not_counted.same_exit": "{key}: {both} of {events:event} are in people whose follow-up ended in the "
    "study's own outcome, and are taken to have happened at that same time.",
    "estimates_differ": "{key}: the nested and the full-cohort estimate for {columns} differ by much more than the "
    "sampling of controls explains. That happens {cause}.",
    "measured_in_sample": "{key}: {column!r} is a column of the cohort, but few outside the sample have a value.",
    "stratum_not_measured": "{key}: in some sampling strata, none of the {people} has a measurement. No one "
    "represents {share:.0%} of the cohort's {people}, so the estimates are biased.",
    "reference_level_absent": "{key}: no member's {column} is {level}, so the reference is the next level.",
    "missing_event": "A model's event is missing in {rows:row}, which count as not having it.",
    "small_strata": "A logistic fit has strata of {rows:.3g} rows on average.",
    "zero_inclusion_probability": "{key}: on average, {share:.0%} of a case's risk set in this model could never have "
    "been drawn as a control, so the weights cannot represent them, and the estimates are biased.",
    "cohort_grown": "{key}: the cohort has grown by {people:person/people} since the draw.",
    "risk_beyond_follow_up": "{key} reaches beyond the follow-up, so some risks are too low.",
    "risk_scaled_up": "{key} is scaled up for {cases:case} without a set or without values.",
    "model_not_replicated": "{key} cannot be replicated: only those sampled are measured for {columns}.",
    # Runs and their folders.
    "audit_failed": "The audit found errors in this run, so do not use its results.",
    "memory_exceeded": "The run has taken {size} of memory, which is more than its limit.",
    "lock_unavailable": "{file} cannot be locked ({cause}).",
    "update_interrupted.writing": "A run into {file} was interrupted before its results were complete.",
    "update_interrupted.moving": "A run into {file} was interrupted while its results were being moved in.",
    "file_changed": "{file} is not as the run wrote it.",
    "file_changed.audit": "The sets or the data have changed since the run, and are audited as they are now.",
    # Functions that take a data frame.
    "rows_left_out.cohort": "The rules of time left out {rows:row} and {cases:case}.",
    "rows_left_out.missing": "Left out of the {analysis} for a missing value: {rows:row}.",
    "rows_left_out.weight": "Left out for a weight that is missing or zero: {rows:row}.",
    "not_matched": "{key} names {column!r}, but its value differs within {sets:set}.",
    "repeated_member": "A person is listed again in the same set in {rows:row}.",
    "measurements_absent": "{key} has no row for {members:member} of the sets.",
    "design_ignored": "These sets look {design}, so this fit is wrong for them.",
    "outside_breaks": "Left out, as outside the breaks of {name}: {events:event} and {time:,.6g} of person-time.",
    "partial_standard": "Standardized to only part of the standard: {strata:stratum/strata} without person-time, with "
    "{share:.1%} of the weight, had to be left out.",
    "reference_rates.unit": "Most reference rates are above 0.5 for each unit of time.",
    "reference_rates.unused": "The cohort lacks these columns of rates, which are not used: {columns}.",
    "reference_rates.fixed": "rates is matched on {column!r}, which keeps its value as people age and time passes.",
    "reference_rates.gap": "rates seems to lack a band of {column}.",
    "reference_rates.end": "Follow-up goes well beyond the last {column} of rates.",
    # Sensitivity analyses, scans and pooling.
    "variant_without_effect": "{key} has the same sets and the same results as the main analysis.",
    "variant_without_effect.new_model": "{key} adds a model {name!r}, and does not change the model {similar!r}.",
    "same_data_pooled": "The runs {first} and {second} were made from the same files.",
    "columns_not_fitted": "{key}: there is no estimate for {failed:column} of {columns}.",
    "terms_not_pooled": "These terms are not pooled, because {reason}: {terms}.",
}
