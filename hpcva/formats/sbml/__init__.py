"""SBML models as the equations of an input. They need the extra `petab`, which brings libSBML.

`document` reads a file, `comp` flattens it, and `file` translates its formulas through `mathml` and
`formulas`. From those, `reader` builds a `system`, with the help of `algebraic`, `symbols` and
`events`. `entries` then writes the events for one run: at times, or else as `triggers`, which
they need if any are `rivals`.
"""
