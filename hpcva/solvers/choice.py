from hpcva.solvers.banded import BandedSolver
O={}
def make_solver(ladder, action):
    if ladder.solver=="banded": return BandedSolver(action, ladder.max_iterations)
    from hpcva.solvers.ipopt import IpoptSolver
    return IpoptSolver(action, ladder.max_iterations,O)
