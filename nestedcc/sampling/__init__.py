"""Drawing controls from risk sets. docs/draw.md is the definition."""
