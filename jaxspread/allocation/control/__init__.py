"""Planning again at every step of an outbreak."""
