"""The public API, which `hpcva` re-exports. docs/python.md describes it."""
