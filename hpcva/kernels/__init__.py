"""Expressions, block algebra and the integrator as machine code.

The modules form five layers:

- `ir`, `machine` and `cache` write LLVM's language, compile it, and keep the result on disk.
- `graph`, `derivatives` and `program` turn expressions and their derivatives into such code, with
  `instructions`, `elementary` and a `workspace`. A small graph becomes a `straight_line`, and a
  large one is cut into `trees` that run as `loops`. `blocks` and `kernel` evaluate the code at many
  points, and `fused` over long vectors. `given` blocks hold what is computed elsewhere.
- `gram`, `tiling` and `cholesky` are the linear algebra of the normal equations. `assembly_tree`,
  `multifrontal` and `householder` are that of QR. A Jacobian's `pattern` decides how they fill.
- `integrate` solves stiff differential equations, by `stepping` with `esdirk` and `sparse_lu`.
  `pulses` and `enclosures` keep it from stepping over a brief pulse. For a `hybrid` system it finds
  the `crossings` of thresholds, and makes the `transitions` there, with their `saltation`.
  `sweeps` carry tangents and adjoints along a run, through each `linearised_step`. A `heartbeat`
  lets a long run be stopped.
- `particles` moves the particles of a random model, in the stages of a `schedule`. Its draws are
  those of `samplers` and `counts`, which work on `batches` with the deviates of `generator` and
  the functions of `singles`. `weights` weighs the particles at a report.

Sums are taken in a fixed order, so results repeat to the last bit. The machine code checks no
index, so the Python around it checks the arrays that come from other packages.
"""
