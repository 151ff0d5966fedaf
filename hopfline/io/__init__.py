"""The HDF5 layout of results. docs/file-format.md describes it."""
