"""Test the predictions of a diagram by simulating the full equations."""
