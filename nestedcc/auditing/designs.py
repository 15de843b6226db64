"""The audit's own statement of who can be drawn under each design. It takes nothing from `study.designs`."""

from enum import Enum


class Pool(Enum):
    """The people, or the time, that controls are drawn from. Each value describes a control from outside it."""

    RISK_SET = "not at risk at the set's time"
    RISK_SET_BY_LEVEL = "not in the risk set at the set's time"
    NON_CASES = "not among those in the cohort who stay free of the outcome"
    EVERYONE_AT_ENTRY = "not in the cohort, or not in the subcohort that the study names"
    PERSON_TIME = "not at risk at their own time"


RISK_SET_POOLS = (Pool.RISK_SET, Pool.RISK_SET_BY_LEVEL)

# A design that is not listed raises KeyError, so that it is never checked by the rules of another.
POOLS = {
    "risk-set": Pool.RISK_SET,
    "counter-matched": Pool.RISK_SET_BY_LEVEL,
    "cumulative": Pool.NON_CASES,
    "case-cohort": Pool.EVERYONE_AT_ENTRY,
    "person-time": Pool.PERSON_TIME,
}
