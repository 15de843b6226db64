"""Format results for readers: as HTML pages, for Word, and as plain text. This package only presents results."""
