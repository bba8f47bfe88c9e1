"""Take symmetries out of a posterior: fit one copy of each mode, and draw the others at random.

A weight is always that of the model's own density at the draw's image. So a symmetry that holds
only roughly, or not at all, makes the weights uneven and never makes them wrong.
"""
