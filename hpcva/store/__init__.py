"""The results of a run as a Zarr folder. No other package knows its layout (docs/store.md).

A `Schema` says what a store holds. `opening.open_writer` creates or resumes one, and
`reader.open_store` checks and opens one. Both first pass it through `legacy`, which presents a
store of an earlier format as one of today's. A random model's store is `open_ended`: it grows with
its `trials`, and ends with the fit.

Zarr is imported where it is first used, so that ranks which only compute never load it.
"""
