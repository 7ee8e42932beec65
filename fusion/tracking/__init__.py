"""Tracks: their filter, their life from first estimate to end, and the cues that they give."""
