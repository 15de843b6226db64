"""The Methods paragraph, which is written from the manifest, and so from what was done."""
