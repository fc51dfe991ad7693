"""Filaments and particles from the files of other programs."""
