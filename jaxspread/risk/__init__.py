"""Objectives, impact, growth rate and their adjoints."""
