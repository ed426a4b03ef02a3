"""Draws from the posterior, in tasks that depend on the seed and their own numbers alone.

Where few unknowns decide a run, `importance` sampling is exact. Its `target` is the posterior in
the shooting form, and its proposal is an `incremental_mixture`. Where its weights fail, Markov
`chains` walk on that target's `manifold`, with the steps that a `pilot` has found, and are judged
by their `convergence`. Any other problem gets `randomised` maximum likelihood, which takes priors
as `anchors` and bounds by `truncation`.
"""
