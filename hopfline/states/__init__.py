"""What serves patterns and orbits alike: seeds, lookup and tracking."""
