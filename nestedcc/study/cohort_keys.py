"""Define the keys of [cohort], which say who is followed, and when."""

from datetime import date
from typing import Literal, Self

from pydantic import Field, StrictBool, model_validator

from nestedcc.core.errors import InputError
from nestedcc.study.file_keys import FileKeys
from nestedcc.study.keys import Keys
from nestedcc.study.records import Source
from nestedcc.study.values import Duration, Moment, Names, PathText, Text

TimeScale = Literal["calendar", "age", "follow-up"]

ONE_OUTCOME = "the outcome needs exactly one of event (what happened at exit) and event_date (when it happened)"


class FollowUp(Keys):
    """The keys that define follow-up: who is at risk, and when.

    Attributes:
        id: The column that identifies a person.
        entry: The column with the start of follow-up (delayed entry), or a list of columns of which the latest counts.
        observed_from: The column with the time at which a person's records begin.
        exit: The column with the end of follow-up, or a list of columns of which the earliest non-missing one counts.
        start: The first date, or time, of the study period.
        end: The last date, or time, of the study period. Follow-up that has no exit is censored here.
        washout: The washout period: how long after observed_from a person is first at risk.
        event: A 0/1 column or an SQL condition that is true if follow-up ended in the outcome.
        event_date: The column with the time of the outcome. It is missing for people without the outcome.
        birth: The column with the time of birth, which is time zero on the age scale.
        time_scale: The time scale on which risk sets are formed: calendar time, age or time in follow-up.
        origin: The column with time zero on the follow-up scale.
        at_risk_on_entry: Whether a person is already at risk at the exact time of entry.
        overlaps: Whether overlapping spells are an error, or are merged if they agree in every value that is used.
    """

    id: Text | None = None
    entry: Names = ()
    observed_from: Text | None = None
    exit: Names = ()
    start: Moment | None = None
    end: Moment | None = None
    washout: Duration | None = None
    event: Text | None = None
    event_date: Text | None = None
    birth: Text | None = None
    time_scale: TimeScale = "calendar"
    origin: Text | None = None
    at_risk_on_entry: StrictBool = False
    overlaps: Literal["error", "merge"] = "error"

    @model_validator(mode="after")
    def _check_one_outcome(self) -> Self:
        if (self.event is None) == (self.event_date is None):
            raise InputError(f"{ONE_OUTCOME}.")
        return self

    @model_validator(mode="after")
    def _check_exit(self) -> Self:
        if not self.exit and (self.end is None or self.event is not None):
            message = 'exit is missing. Add the column in which follow-up ends, such as exit = "left".'
            raise InputError(message, missing=("exit", "end"))
        if self.event is not None and len(self.exit) > 1:
            hint = "Remove it, and give the time of the outcome as event_date or by [outcome]."
            raise ValueError(f"event is ambiguous, because exit names several columns. {hint}")
        return self

    @model_validator(mode="after")
    def _check_age_scale_has_birth(self) -> Self:
        if self.time_scale == "age" and self.birth is None:
            raise InputError('time_scale = "age" needs birth, the column with the time of birth.', missing=("birth",))
        return self

    @model_validator(mode="after")
    def _check_study_period(self) -> Self:
        if self.start is None or self.end is None:
            return self
        if isinstance(self.start, date) != isinstance(self.end, date):
            raise ValueError("one of start and end is a date and the other a number. Give two dates or two numbers.")
        if self.end < self.start:  # type: ignore[operator]
            raise ValueError(f"end ({self.end}) is before start ({self.start}). Swap or correct them.")
        return self


class CohortFile(FileKeys, FollowUp):
    """The keys of [cohort], which names the table of people and defines their follow-up.

    Attributes:
        path: The file, folder or glob pattern of the cohort's table, relative to the study file.
        id: The column that identifies a person. Several rows with the same id are spells of follow-up.
        table: The table or view to read, if path is a database, or the data frame, if it is an R file.
        join: Other tables whose columns are added to the cohort, joined by id.
    """

    path: PathText = Field(description='the file, folder or glob of the cohort, such as path = "people.parquet"')
    id: Text = Field(description='the column that identifies a person, such as id = "pid"')
    table: Text | None = None
    join: tuple[Source, ...] = ()

    @model_validator(mode="after")
    def _check_one_outcome(self) -> Self:
        """Disable the inherited check. `StudyKeys` makes it instead, because the study may have an [outcome]."""
        return self
