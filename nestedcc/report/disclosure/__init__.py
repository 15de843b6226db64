"""Statistical disclosure control: keep small counts and rare levels out of the report."""
