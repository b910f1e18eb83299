"""The log-sum-exp normal form and what solves it. Nothing here knows of epidemics."""
