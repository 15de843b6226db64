"""A study in shards of people: within a limit on memory, or on Spark. docs/scale.md describes the rounds."""
