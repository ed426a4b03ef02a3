"""Local minimisers of a posterior's action, behind the one protocol `Solver`.

The interior-point solvers `banded` and `ipopt` move a whole path at one model precision. The solver
in `shooting` moves only the unknowns of a run of the model, by `levenberg_marquardt` or, if they
are many, `quasi_newton`. That in `reduced_space` does the same for a local model. It shares its
`hessian_factor` with `banded`, and a team of ranks may hold that (`team_factor`, `distributed`).
`choice` says how to add another solver.
"""
