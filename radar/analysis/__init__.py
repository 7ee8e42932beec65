"""What the model implies without data: bounds, ambiguity, coherence and conditions."""
