"""The log-sum-exp geometric program and what solves it. Nothing here knows of epidemics."""
