"""Expressions as numbers: their derivatives, their integrals, and forward runs of a model."""
