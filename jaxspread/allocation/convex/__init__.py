"""A recurrence as a geometric program on the host, solved and certified."""
