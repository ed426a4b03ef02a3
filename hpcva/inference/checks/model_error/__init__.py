"""The test of whether the data allow a model's equations to be exact.

`linearised` makes the fit a linear model with standard normal noise, whose residuals `projection`
finds, or for a local model `adjoint_projection`. `disturbances` lists the ways in which noise might
enter the equations. `contrasts` reduces the data to a few numbers, on which `likelihood_ratio`
compares each of those ways with no such noise. `verdict` puts it all together.
"""
