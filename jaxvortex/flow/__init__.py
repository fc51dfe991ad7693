"""The velocity that a state induces, and the motion that follows from it."""
