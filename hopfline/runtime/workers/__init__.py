"""The processes and clusters that long work is spread over."""
