"""Filaments. Each format gives `Curves`, which `read_filaments` links."""
