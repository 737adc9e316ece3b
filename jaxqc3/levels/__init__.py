"""Counting the solutions of the condition, solving for them, and differentiating them."""
