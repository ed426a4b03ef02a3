"""Random models, as transitions that a filter can draw or linearise, and as exact runs.

`state_space` lists one group's transitions. Its `step`, its `series` and its `walks` each write one
part of them, once, against the noise of `tracing`. Its `triggers` keep an `agenda`
of events, and follow the `margins` of their conditions. `exact` shares none of that: it runs twins.
`parameters` lists what is estimated, and `uses` says what each of those does.
"""
