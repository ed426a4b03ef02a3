"""Load and start MPI, PETSc and Ipopt, each within a deadline and without waiting for other ranks.

Only MPI's own start-up involves all ranks. The others begin on whichever rank first needs them.
`team` is what the numerics know of the ranks that share a path.
"""
