"""Format results for readers, as HTML pages and as plain text. This package only presents results."""
