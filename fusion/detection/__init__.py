"""How many targets there are, and roughly where. Start at `sequence.detect`."""
