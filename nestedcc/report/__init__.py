"""Results laid out for people. Presentation only."""
