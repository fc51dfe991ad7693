"""One format to a file. Each has `matches`, which knows the format by its content, and `read`."""
