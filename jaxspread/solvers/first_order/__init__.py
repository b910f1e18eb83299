"""A matrix-free method that needs only gradients and a projection."""
