"""Draw the controls for each design. docs/draw.md defines the draw."""
