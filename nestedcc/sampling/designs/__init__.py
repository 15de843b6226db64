"""A `Sampler` for each design that `study.designs` declares. docs/draw.md defines their draws."""
