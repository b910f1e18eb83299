"""What can be bought, and the decisions that follow from it."""
