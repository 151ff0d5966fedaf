"""Tolerances and offsets shared by the curve search. Distances are fractions of the window."""

# Bounds the last Newton step at a solution. The remaining error is about its square.
NEWTON_TOLERANCE = 1e-9
# Newton's method reaches a repeated root only to about the square root of the rounding error.
LOOSE_NEWTON_TOLERANCE = 1e-4
# Moore's unfolding parameter is below this at a true branch point.
UNFOLDING_TOLERANCE = 1e-8
# Curves closer than this are not distinguished.
CURVE_RESOLUTION = 1e-8
# A position this far outside the window is on its edge, up to rounding.
EDGE_TOLERANCE = 1e-10
# Roots are counted this far inside an edge, as the model may be undefined on it: it may divide by a delay of 0.
EDGE_INSET = 1e-6
# A position within this distance of an edge lies on that inset line.
INSET_TOLERANCE = 1.5 * EDGE_INSET
# A curve that stalls this close to an edge has reached it: the model is singular there.
SINGULAR_EDGE_DISTANCE = 1e-5
# At the end of a curve, a smaller density in asinh coordinates counts as zero.
VANISHING_DENSITY = 1e-4
# Intervals are split off center, since a window with round limits often has a curve exactly at a midpoint.
BISECTION_FRACTION = 0.493
# Added to a divisor that can be exactly zero.
TINY = 1e-300
