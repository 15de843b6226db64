"""The interface between the pipeline and the place where a cohort is held."""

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


class Followed(Protocol):
    """A cohort after the rules of time. The pipeline looks only at its attrition, and passes it back to the backend."""

    @property
    def attrition(self) -> list[Step]: ...


TablesT = TypeVar("TablesT")
CohortT = TypeVar("CohortT", bound=Followed)


class Backend(Protocol[TablesT, CohortT]):
    """The work that has to see everyone in the cohort. `Pipeline` decides its order, and keeps what it gives.

    `InMemoryBackend` holds the cohort whole, and `ShardedBackend` in shards of people.
    """

    inputs: Inputs

    def read(self) -> TablesT:
        """Read the study's tables."""

    def follow_up(self, tables: TablesT) -> CohortT:
        """Apply the rules of time."""

    def draw(self, cohort: CohortT) -> Draw:
        """Draw the sets, or find the stored ones again. The draw's `members` mean something only to this backend."""

    def look_up(self, cohort: CohortT, draw: Draw) -> Members:
        """Find the members' ids, and their values at their index dates."""

    def prepare_audit(self, cohort: CohortT) -> AbstractContextManager[object]:
        """Start any work of the audit that needs no sets. Leaving the block stops whatever is still running."""

    def start_audit(self, cohort: CohortT, members: Members, sets: pl.DataFrame) -> Callable[[], "Audit"]:
        """Hand the sets to the audit, and return a function that waits for its result."""

    def is_large(self, cohort: CohortT) -> bool:
        """Whether the audit must finish, and free its memory, before a fit of the whole cohort starts."""

    def cohort_model(self, cohort: CohortT, members: Members, spec: ModelSpec) -> CohortModel:
        """Give the cohort's side of one model."""

    def other_cases(self, cohort: CohortT, members: Members) -> pl.Series:
        """List the ids of a second outcome's cases, who must be measured although they may be in no set."""

    def manifest_entries(self, cohort: CohortT) -> dict[str, Any]:
        """Describe how the `tables` were linked and their `reading`, for the manifest."""
