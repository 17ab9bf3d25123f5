"""A `Problem` in, a `Solution` out. No solver is trusted: the certificate judges what it gives.

`route` chooses among them. `conic` takes any problem, and is the reference; on each working set it
calls `formulation`, `smooth` or `cutting_planes`. `batch`, `active` and `arrowhead` are
accelerators for a budget alone, and each says by `suits` what it takes.
"""
