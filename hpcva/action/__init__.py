"""The action: a sum of squared, weighted residuals over one vector of unknowns.

    T  times          d  states            w  states and time-varying unknowns
    n  unknowns       s  static unknowns   h  the time step
    B  blocks of a term, each with r residuals that depend on c of the unknowns

The unknown vector z holds, for each time in turn, the states and then the time-varying unknowns;
the static unknowns come last. So n = T w + s, and the Hessian is a band with a dense border.
"""
