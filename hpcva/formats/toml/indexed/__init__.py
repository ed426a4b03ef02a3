"""Indexed inputs, written out element by element for the readers of ordinary names.

`elements` does that for a whole document. `indices` reads the labels, and `families` what each
subscript means. For each table that `keys` lists, `layers` finds the keys that speak of an element,
and `entries` merges them. Expressions are written out by `templates`, and numbers by `constants`.
"""
