"""What the model implies without data: information, bounds, ambiguity and coherence."""
