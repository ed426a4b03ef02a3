"""Joint draws of a random model's parameters and its path, given all the data.

`sampler.PathSampler` is the way in. It makes a *pass* of a smoother at each of some draws of the
parameters, and keeps a few paths from each. In the shapes of arrays, P is the number of passes, N
that of the particles in each, m that of the paths kept from each and d that of the states.
"""
