"""From a fit to the answers to a `Question`.

Each draw of the posterior is run under every scenario, on the common times of its `circumstances`.
`exact_runs` and `random_runs` do that for their kinds of model, and give `courses`, from which the
outcomes are read. A `prediction` takes draws until its `quantiles` are precise.

A plan linearises those same runs about some draws, in `linearisation`. The resulting `beliefs` say
what any set of measurements would teach, and `selection` chooses among the sets.
"""
