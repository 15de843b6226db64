"""Write and read a run folder: its output files, its manifest, its lock and its atomic updates."""
