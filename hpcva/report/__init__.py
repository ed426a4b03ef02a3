"""Words, tables, figures and the page, from the plain data that analysis returns."""
