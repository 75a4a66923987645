"""The ``vsoed`` command."""
