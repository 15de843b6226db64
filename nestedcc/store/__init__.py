"""The run folder: its output files, manifest, lock and atomic updates."""
