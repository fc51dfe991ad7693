"""One format to a file, with `read`, and `matches` to know it by. What matches no other is taken for a table."""
