"""Define the stages of a study in order, the backend interface, and the in-memory backend."""
