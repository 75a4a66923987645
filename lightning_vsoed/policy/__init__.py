"""The trained policy, its file, and the live experiment."""
