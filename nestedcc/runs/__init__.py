"""The stages of a study in order, and the folder that keeps its results."""
