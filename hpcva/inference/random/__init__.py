"""The whole fit of a random model, as rounds of independent jobs.

`plan` has the stages in order, and `fit` what they come to. `adequacy` chooses the likelihood,
`cuts` its steps and `effort` its particles. A noisy likelihood is averaged by `passes`, climbed by
`filtering`, measured by `surface` and sampled by `importance`. A finished fit has its `profile`,
its `evidence`, its `residuals` and its `smoothing`.
"""
