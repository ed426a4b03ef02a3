"""The only code that knows the Zarr layout. docs/store.md describes it."""
