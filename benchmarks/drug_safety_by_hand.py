"""Run the typical drug-safety study without nestedcc: DuckDB makes the sets, and R's clogit fits the models.

    python benchmarks/drug_safety_by_hand.py FOLDER

This is the baseline for drug_safety.py. It has no full-cohort fit and no audit.
"""

import subprocess
import sys
from pathlib import Path

import duckdb
from drug_safety_data import ADJUSTMENTS, COMEDICATIONS, COMORBIDITIES, OUTCOME, STUDY_DRUG

YEAR, HALF_YEAR, CONTROLS = 365, 183, 10

COHORT = f"""
CREATE TABLE cohort AS
WITH outcomes AS (SELECT id, min(day) AS day FROM diagnoses WHERE starts_with(code, '{OUTCOME}') GROUP BY id)
SELECT people.*, least(ended, day) - joined - {YEAR} AS followed, (day <= ended) IS TRUE AS is_case,
    date_diff('day', DATE '1900-01-01', born) // {YEAR} AS born_bin,
    date_diff('day', DATE '1900-01-01', joined) // {HALF_YEAR} AS joined_bin
FROM people LEFT JOIN outcomes USING (id)
WHERE followed > 0
"""
# Each case is listed in its own bin and the eight around it, so that a hash join can find its possible controls.
MEMBERS = f"""
CREATE TABLE members AS
WITH searches AS (
    SELECT id, sex, born, joined, followed,
        born_bin + step // 3 - 1 AS born_bin, joined_bin + step % 3 - 1 AS joined_bin
    FROM cohort CROSS JOIN range(9) AS steps(step) WHERE is_case
), sets AS (
    SELECT searches.id AS case_id, searches.followed AS set_time,
        unnest([searches.id] || min_by(cohort.id, hash(searches.id, cohort.id), {CONTROLS})) AS id
    FROM cohort JOIN searches USING (sex, born_bin, joined_bin)
    WHERE cohort.id != searches.id AND cohort.followed >= searches.followed
        AND abs(cohort.born - searches.born) <= {YEAR} AND abs(cohort.joined - searches.joined) <= {HALF_YEAR}
    GROUP BY searches.id, searches.followed
)
SELECT case_id, id, id = case_id AS is_case, joined + ({YEAR} + set_time)::INTEGER AS index_date, smoking, bmi
FROM sets JOIN people USING (id)
"""


def earlier_records(table: str, codes: list[str], columns: list[str]) -> str:
    """Return a query that summarizes each member's records before the index date."""
    return f"""
        SELECT case_id, id, {", ".join(columns)}
        FROM (SELECT *, left(code, 3) AS class FROM {table} WHERE class IN {codes}) JOIN members USING (id)
        WHERE day < index_date GROUP BY case_id, id"""


def analysis_table() -> str:
    """Return a query with a row for each member of a set, and a column for each variable."""
    ever = [f"bool_or(class = '{code}') AS had_{code}" for code in COMORBIDITIES]
    drugs = [f"bool_or(class = '{code}' AND index_date - day <= {YEAR}) AS takes_{code}" for code in COMEDICATIONS]
    drugs += [
        f"min(index_date - day - supply - 30) FILTER (class = '{STUDY_DRUG}') AS days_off",
        f"sum(supply) FILTER (class = '{STUDY_DRUG}' AND index_date - day > {HALF_YEAR}) AS supplied",
    ]
    return f"""
        SELECT case_id, is_case::INTEGER AS is_case, smoking, bmi, coalesce(supplied, 0) AS supplied,
            CASE WHEN days_off <= 0 THEN 3 WHEN days_off <= {YEAR} THEN 2 WHEN days_off > 0 THEN 1 ELSE 0 END AS use,
            {", ".join(f"({name} IS TRUE)::INTEGER AS {name}" for name in ADJUSTMENTS)}
        FROM members
        LEFT JOIN ({earlier_records("diagnoses", COMORBIDITIES, ever)}) USING (case_id, id)
        LEFT JOIN ({earlier_records("dispensings", [STUDY_DRUG, *COMEDICATIONS], drugs)}) USING (case_id, id)"""


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in ("people", "diagnoses", "dispensings"):
        duckdb.read_parquet(str(folder / f"{name}.parquet")).create_view(name)
    duckdb.execute(f"{COHORT}; {MEMBERS}")
    members = str(folder / "members.csv")
    duckdb.execute(f"COPY ({analysis_table()}) TO ?", [members])
    subprocess.run(["Rscript", str(Path(__file__).with_suffix(".R")), members], check=True)
