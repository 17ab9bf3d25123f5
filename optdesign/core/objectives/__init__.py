"""Objectives: how an information matrix M becomes a loss at one point p.

The targets are the s columns of U, and their estimates have the covariance C = U' M⁻ U. An
objective is a function φ(C). As a function of M, that loss must be

- convex, and never greater for a greater M;
- homogeneous of degree -1: twice the information halves it.

Then 1 / loss is one of Pukelsheim's information functions, which he writes φ and maximises.

`base` says what an objective offers. `trace`, `determinant` and `eigenvalue` are built in. A
`custom` one is known only by its values: `contract` samples the properties above, and `tangents`
stands in for its cone form.
"""
