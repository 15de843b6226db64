"""Define the interface between the pipeline and a backend, which holds the cohort."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import polars as pl

from nestedcc.analysis.cohort_model import CohortModel
from nestedcc.analysis.members import Members
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.cohort.attrition import Step
from nestedcc.pipeline.inputs import Inputs
from nestedcc.sampling.draw import Draw

if TYPE_CHECKING:
    from nestedcc.auditing.audit import Audit


class HasAttrition(Protocol):
    """A backend's cohort, with its follow-up built. The pipeline reads only its attrition, and passes it back."""

    @property
    def attrition(self) -> list[Step]: ...


TablesT = TypeVar("TablesT")
CohortT = TypeVar("CohortT", bound=HasAttrition)


class Backend(Protocol[TablesT, CohortT]):
    """The steps that need the data of everyone in the cohort. `Pipeline` orders the calls, and caches their results.

    `InMemoryBackend` holds the whole cohort in memory, and `ShardedBackend` holds it in shards of people.
    """

    inputs: Inputs

    def read(self) -> TablesT:
        """Read the study's tables."""

    def follow_up(self, tables: TablesT) -> CohortT:
        """Build follow-up: apply the rules of time, which decide who is at risk when."""

    def draw(self, cohort: CohortT) -> Draw:
        """Draw the sets, or locate the stored sets in the cohort. Only this backend can interpret their `members`."""

    def look_up(self, cohort: CohortT, draw: Draw) -> Members:
        """Look up the members' ids, and their values at their index dates."""

    def prepare_audit(self, cohort: CohortT) -> AbstractContextManager[object]:
        """Start the part of the audit that does not need the sets. Leaving the block stops anything still running."""

    def start_audit(self, cohort: CohortT, members: Members, sets: pl.DataFrame) -> Callable[[], "Audit"]:
        """Pass the sets to the audit, and return a function that waits for its result."""

    def is_large(self, cohort: CohortT) -> bool:
        """Return whether the audit must finish, and free its memory, before a fit of the whole cohort starts."""

    def cohort_model(self, cohort: CohortT, members: Members, spec: ModelSpec) -> CohortModel:
        """Return the object that does one model's computations on the whole cohort."""

    def other_cases(self, cohort: CohortT, members: Members) -> pl.Series:
        """List the ids of a second outcome's cases, who must be measured although they may be in no set."""

    def manifest_entries(self, cohort: CohortT) -> dict[str, Any]:
        """Return the manifest's entries on how the tables were linked (`tables`) and read (`reading`)."""
