"""The ways to solve a posed program, one class each."""
