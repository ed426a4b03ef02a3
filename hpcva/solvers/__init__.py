"""Minimise the action at one stiffness, from a cold or a warm start."""
