"""Distributed delays and convolution kernels: their integrals and transforms."""
