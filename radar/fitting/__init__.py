"""Fitting echoes to entries, at a node or at the centre: unit echoes, maps and the likelihood."""
