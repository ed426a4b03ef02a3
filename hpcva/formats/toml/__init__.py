"""The input file: its tables, its expressions, and the data or the twin that it names."""
