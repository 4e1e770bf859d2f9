"""Shared utilities: exceptions, notes, size limits, argument validation, distributions and formatting."""
