"""The analysis of a random model's fit.

`estimate` holds the fit and its smoothed paths, `marginals` says what the draws show of each
parameter, `calibration` tests the one-step-ahead predictions, and `summary` gathers all of that.
"""
