"""From a fit to an ensemble of futures, and to what each future would report.

The ways in are `pipeline.forecast_from_minima` for exact equations, and
`random_pipeline.forecast_from_fit` for a random model. Each names its steps in their order. The two
differ only in their kind of `Ensemble`: in how its members begin, and how they move.
"""
