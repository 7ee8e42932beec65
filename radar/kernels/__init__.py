"""The compiled loops. Each has a plain NumPy reference in tests/radar/test_kernels.py.

They take contiguous arrays, check no bounds, and are called only through their callers in `radar`
and `fusion`. A node that only samples imports none of them.
"""
