"""Delays, and how they become states so that a model stays Markov.

An expression may hold a `Delay`, which has a signal, one of the `delay_distributions`, and a
history. As an input is read, `rewrite` puts the readout of a `Memory` in the place of each, and
adds that memory's states to the model. `choice` says which kind of memory a delay gets. Fixed
delays in exact equations come last, in `fixed`, and leave a held input to `replays`. Nothing after
the reader sees a delay.

Maps, random models and tabulated delays get a `register`, whose `weights` come from the
distribution. `register_choice` gives it a step and a length, and `shifts` has its events. A series'
own delays enter its expression in `reporting`, and a lognormal one gets a `fitted` memory.
"""
