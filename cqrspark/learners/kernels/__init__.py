"""Numba kernels over plain arrays.

They compile in each process and cache nothing on disk, so they run from a zip or a read-only
install. They use no fast-math and no BLAS: a row gets the same bits wherever it sits in a batch,
which tied scores rely on.
"""
