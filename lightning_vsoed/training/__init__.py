"""The Lightning module, its data, callbacks and checkpoints."""
