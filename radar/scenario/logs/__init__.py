"""Timed positions as loggers save them: for scoring a recording, or for a target to follow."""
