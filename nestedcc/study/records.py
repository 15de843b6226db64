"""Define the keys for tables other than the cohort's: joined tables, dated records, and the values taken from them."""

from typing import Literal, Self

from pydantic import ConfigDict, Field, StrictBool, model_validator

from nestedcc.core.errors import InputError
from nestedcc.study.durations import in_units
from nestedcc.study.file_keys import FileKeys
from nestedcc.study.keys import Keys, keys_set
from nestedcc.study.values import Codes, Duration, JoinColumns, PathText, Text, TextOrList

TABLE_HINT = 'the name of a table under [tables], such as table = "diagnoses"'


class StoredTable(FileKeys):
    """The keys that name a table in files or in a database.

    Attributes:
        path: The file, folder or glob pattern of the table, relative to the study file.
        table: The table or view to read, if path is a database, or the data frame, if it is an R file.
    """

    path: PathText = Field(description='the file, folder or glob of the table, such as path = "deaths.csv"')
    table: Text | None = None


class Source(StoredTable):
    """The keys of a table that is linked to the cohort by id: a joined table, or [measurements].

    Attributes:
        id: The column that identifies a person. By default, it has the same name as the cohort's id column.
    """

    id: Text | None = None


class LookUp(StoredTable):
    """The keys of a look-up table, such as a product dictionary, whose columns are added to a table of records.

    Attributes:
        on: The column that both tables have, a list of such columns, or a table such as { product = "product_id" }.
    """

    on: JoinColumns = Field(description='the column that both tables have, such as on = "product"')


class RecordTable(Source):
    """The keys of [tables.NAME], which defines a table of dated records.

    Attributes:
        date: The column with the date of each record.
        code: The column with the code of each record, such as a diagnosis or a drug, or a list of such columns.
        code_separator: The text between the codes in one cell, such as "|", or a list of such separators.
        exact_codes: Whether letter case and dots matter when codes are compared.
        where: An SQL condition. Only the records that meet it are used, anywhere in the study.
        join: Look-up tables, whose columns can then be used like those of the records.
        ancestors: OMOP's table CONCEPT_ANCESTOR, in which the descendants of a concept are looked up.
    """

    date: Text = Field(description='the column that dates each record, such as date = "admitted"')
    code: TextOrList | None = None
    code_separator: TextOrList | None = None
    exact_codes: StrictBool = False
    where: Text | None = None
    join: tuple[LookUp, ...] = ()
    ancestors: StoredTable | None = None

    @model_validator(mode="after")
    def _check_separator_has_code(self) -> Self:
        if self.code_separator is not None and self.code is None:
            raise InputError('code_separator needs a column of codes, such as code = "icd10".', missing=("code",))
        return self


def code_columns(table: RecordTable) -> tuple[str, ...]:
    """Return the names of a table's columns of codes."""
    return (table.code,) if isinstance(table.code, str) else table.code or ()


class CodeKeys(Keys):
    """The keys that select records by their codes.

    Attributes:
        except: The codes to leave out, written in the same way as codes.
        descendants: Whether each OMOP concept in codes and except also stands for all of its descendants.
    """

    model_config = ConfigDict(serialize_by_alias=True)

    codes: Codes | None = None
    exceptions: Codes | None = Field(None, alias="except")
    descendants: StrictBool = False

    @model_validator(mode="after")
    def _check_descendants_have_codes(self) -> Self:
        if self.descendants and not (self.codes or self.exceptions):
            raise InputError("descendants needs concepts, such as codes = [201826].", missing=("codes",))
        return self


class Selection(CodeKeys):
    """A selection of records from one table. Without `codes` and `where`, it selects all of them.

    Attributes:
        table: The name of the table under [tables] from which to select records.
        codes: The codes to select, each exact or a prefix followed by *, or the path of a file that lists them.
        where: An SQL condition that the selected records must meet.
    """

    table: Text = Field(description=TABLE_HINT)
    where: Text | None = None


class Confirmation(CodeKeys):
    """The keys of `confirm`, which counts a record only if another record follows it.

    Attributes:
        table: The table of the confirming records. Without table and codes, a later record of the same kind confirms.
        codes: The codes that confirm, each exact or a prefix followed by *, or the path of a file that lists them.
        where: An SQL condition that a confirming record must meet.
        after: How long after the record the confirming record must be, at least.
        within: How soon the confirming record must follow. By default, there is no limit.
        dated: Whether the confirmed record takes the date of its confirmation, or keeps its own.
    """

    table: Text | None = None
    where: Text | None = None
    after: Duration | None = None
    within: Duration | None = None
    dated: Literal["confirmation", "first"] = "confirmation"

    @model_validator(mode="after")
    def _check_records_are_named(self) -> Self:
        if is_same_kind(self) and self.exceptions:
            raise InputError("except needs the codes of the confirming records. Add codes.", missing=("codes",))
        after, within = (in_units(length or 0, dated=True, key="") for length in (self.after, self.within))
        if self.within is not None and after > within:
            raise ValueError(f"after ({self.after}) is more than within ({self.within}), so no record could confirm.")
        return self


def is_same_kind(confirm: Confirmation) -> bool:
    """Return whether a record is confirmed by a later one of its own selection."""
    return confirm.table is None and confirm.codes is None


class FirstRecord(Selection):
    """The keys of [dates.NAME], which defines a column with the date of each person's first selected record.

    Attributes:
        confirm: A further record that must follow a record for it to count.
    """

    confirm: Confirmation | None = None


class Outcome(CodeKeys):
    """The keys of [outcome], which defines the outcome by dated records.

    Attributes:
        table: The name of the table under [tables] that records the outcome.
        codes: The outcome's codes, each exact or a prefix followed by *, or the path of a file that lists them.
        where: An SQL condition that a record of the outcome must meet.
        sources: Several selections of records, each with its own table. The earliest record is the outcome.
        first: Whether the outcome is the first record ever, or the first after entry, whatever came before.
        confirm: A further record that must follow a record for it to count.
        columns: Values of the cases, each defined by an SQL expression over the record of their outcome.
    """

    table: Text | None = None
    where: Text | None = None
    sources: tuple[Selection, ...] = ()
    first: Literal["ever", "after-entry"] = "ever"
    confirm: Confirmation | None = None
    columns: dict[Text, Text] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_table_or_sources(self) -> Self:
        if self.sources and keys_set(self, "table", "codes", "exceptions", "where"):
            raise ValueError("with sources, each source has its own table, codes and where. Move them into sources.")
        if not self.sources and self.table is None:
            message = f"Add {TABLE_HINT}, or sources = [{{ table = ..., codes = ... }}, ...]."
            raise InputError(message, missing=("table", "sources"))
        if self.sources and self.confirm and (self.confirm.codes or self.confirm.where) and self.confirm.table is None:
            raise InputError(f"with sources, confirm needs {TABLE_HINT}.", missing=("table",))
        return self


class Exclusion(CodeKeys):
    """The keys of one [[exclude]], which is an exclusion criterion.

    Attributes:
        reason: The label of this exclusion in the attrition table.
        where: An SQL condition on the cohort's rows to exclude or, with table, on the records that exclude a person.
        table: The name of the table under [tables] whose records exclude a person.
        codes: The codes that exclude, each exact or a prefix followed by *, or the path of a file that lists them.
        window: How long before entry a record still excludes a person. By default, there is no limit.
        later: Whether a record after entry censors follow-up or is ignored.
        on_entry: Whether a record on the day of entry excludes the person.
    """

    reason: Text = Field(description='its label in the attrition table, such as reason = "Not resident"')
    where: Text | None = None
    table: Text | None = None
    window: Duration | None = None
    later: Literal["censor", "ignore"] = "censor"
    on_entry: StrictBool = True

    @model_validator(mode="after")
    def _check_condition_or_table(self) -> Self:
        if self.table is not None:
            return self
        for name in keys_set(self, "codes", "exceptions", "window", "later", "on_entry"):
            key = type(self).model_fields[name].alias or name
            raise InputError(f"{key} applies to dated records. Add {TABLE_HINT}.", missing=("table",))
        if self.where is None:
            message = 'where is missing. Add a condition to exclude by, such as where = "region IS NULL", or a table.'
            raise InputError(message, missing=("where", "table"))
        return self
