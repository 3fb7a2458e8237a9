"""The thin layer between numba and the kernels: signatures, records, vectors and the cache."""
