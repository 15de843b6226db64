"""The report's tables, as text that has passed disclosure control. The page and the Word file both show them."""
