"""Run a model forward, through its events, switches, inputs and steady states.

`nodes` and `layout` say where a path holds its values. `steps`, `events` and `rest` each state one
part of the model once, for collocation and for runs alike. `hybrid` and `automaton` state its
thresholds and triggered events, for the integrator alone. `simulator` is the one engine, which
shooting reaches through `runs`, and twins, trial runs and forecasts through `schedule`.
`ranges` gives each state a typical size, from some `trial_runs` and the `data_sizes`.
"""
