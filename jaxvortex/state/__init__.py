"""States: immutable PyTrees in padded buffers."""
