"""Characteristic matrices of constant states: roots, root counts, mode bounds and crossing sets."""
