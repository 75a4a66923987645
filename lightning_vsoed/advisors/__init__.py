"""The advisors: a trained policy with its file, and the planner."""
