"""Tools that every other package uses: errors, diagnostics, threads, arrays and number formatting."""
