"""Stacks of matrices, one for each pair: as factors, or known only at sampled entries."""
