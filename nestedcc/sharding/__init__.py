"""Run a study on a cohort that is split into shards of people, within a memory limit or on Spark.

docs/large-studies.md describes how it works.
"""
