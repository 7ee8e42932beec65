"""The compiled loops. Each has a plain NumPy reference in tests/radar/test_kernels.py.

They check no bounds, and take only the types that they state. So they are called only through
their callers in `radar` and `fusion`. A node that only samples imports none of them.
"""
