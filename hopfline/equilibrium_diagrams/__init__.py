"""From the curves of equilibria to classified points, regions and diagnostics."""
