import gc

import pytest
from hypothesis import HealthCheck, settings

import nestedcc as ncc
from nestedcc.core import threads
from nestedcc.exposures import history
from nestedcc.models import caliper_grid, conditional, model_matrix, row_blocks
from nestedcc.reading.formats import columnar, databases, delimited, r_data, statistical
from nestedcc.sharding import memory_plan

# Seeded, and without a deadline, since the first example compiles the kernels.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# As in the command: the libraries' many objects are not worth searching for cycles again and again.
gc.set_threshold(100_000)


@pytest.fixture(params=["whole", "in pieces"])
def any_chunks(request, monkeypatch):
    """Small data cut as finely as a large cohort is, so that the seams are tested too."""
    if request.param == "in pieces":
        for module in (threads, conditional, model_matrix, row_blocks):
            monkeypatch.setattr(module, "CHUNK_ROWS", 7)
        monkeypatch.setattr(row_blocks, "_ROWS_FOR_EACH_QUERY", 0)
        monkeypatch.setattr(caliper_grid, "_SPELLS_IN_ONE_BOX", 1)
        monkeypatch.setattr(history, "_ROWS_AT_ONCE", 7)


@pytest.fixture
def small_batches(monkeypatch):
    """A small table streamed in many batches, as a large one is."""
    for module in (columnar, databases, r_data, statistical):
        monkeypatch.setattr(module, "BATCH_ROWS", 200)
    monkeypatch.setattr(databases, "_SQLITE_ROWS", 200)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 6_000)


@pytest.fixture
def in_shards(monkeypatch, tmp_path):
    """A function that runs a study in three shards."""
    monkeypatch.setattr(memory_plan.MemoryPlan, "unsharded_budget", lambda *_: None)
    monkeypatch.setattr(memory_plan.MemoryPlan, "shard_count", lambda *_: 3)
    return lambda study, **options: ncc.run(study, memory="1000GB", scratch=tmp_path / "scratch", **options)
