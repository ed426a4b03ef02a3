"""Exact runs of a random model in which every unknown has a value, as in a twin experiment.

They share no step with the filters, and so are a check on them. `simulator` is the way in. From one
time to the next, it runs the model's `formulas` by `discrete` steps, or else in `continuous` time
by leaps and `fine_steps`.
"""
