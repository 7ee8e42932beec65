"""Receivers' health: whether they agree on the targets, and what is wrong with each."""
