"""One call of a study, from its arguments to its record.

`Study.optimize` checks its arguments (`request`) and opens a `call`. Then `optimize` starts a `run`
with its `routes`, finds a `design` by them (`branching` among stock sizes), verifies it, may
`step_back`, and writes the `records`. `assess` measures one design. A `series` of optimizations is
a comparison or a sweep.
"""
