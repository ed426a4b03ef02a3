"""The posterior of a random model's parameters, with its path integrated out by a filter.

    p(y | θ) = Π p(yᵢ | y₁, …, yᵢ₋₁, θ)

Each factor is a report's *conditional likelihood*. `gaussian` gives them smoothly and at little
cost, and exactly if the model is linear and its noise normal. `particles` gives an unbiased
estimate of their product for any model. In the shapes of arrays, k is the number of parameters, n
that of the reports, d that of a group's states and N that of the particles.
"""
