"""The posterior of a problem's path and unknowns, as a sum of squared, weighted residuals.

The *action* is that sum, ½ Σ residual². It is minus the logarithm of the posterior's density, less
a constant. The shapes of arrays are written with these letters:

    N  nodes          d  states            w  states and each group's time-varying unknowns
    n  unknowns       G  groups            e  a group's own static unknowns
    h  a step's length                     s  the unknowns that all groups share
    B  blocks of a term, each with r residuals that depend on c of the unknowns

The unknown vector z holds w values for each node of each group in turn, then e for each group, and
then the s shared ones. So n = N w + G e + s. No term loops over the groups: a block finds its
group's unknowns through its columns.

In that order the Hessian is a band with a border. Where the band is wide, `elimination` finds a
cheaper order by `dissection`. The solvers' factor and the `square_root_factor` both follow it.
"""
