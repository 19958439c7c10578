"""Whole HALS iterations in one kernel, on factors that stay in tiles from start to end.

A tile is k lines of `TILE` vectors, in which each lane is one row of the factor. Sweeps want that
layout, and products and Gram matrices can give and take it at no cost, with k as a loop's bound.
`solvers/_hals.py` defines the iteration; `batch.py` is the way in.
"""
