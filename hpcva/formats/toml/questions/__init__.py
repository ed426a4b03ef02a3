"""The files that ask questions of a fit: `prediction` reads one kind, and `plan` the other.

Each is read against the fit's own input. Its `outcomes` and options become further measurements of
that input, and its `changes` and `events` alter it. The ordinary readers then take it in again, in
`scenarios`, so a question can use all that an input can.
"""
