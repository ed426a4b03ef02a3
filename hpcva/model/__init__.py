"""Equations, their derivatives and their forward integration. Knows nothing of data."""
