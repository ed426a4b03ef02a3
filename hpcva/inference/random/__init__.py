"""The whole fit of a random model, as rounds of independent jobs.

`plan` has the stages in order, and `fit` what they come to. A noisy likelihood is climbed and
measured by `surface`, and sampled by `importance`.
"""
