"""Initial value problems du/dt = A u + f(t, u), whose states are patched trains.

From the outside in, `passes` repeats the evolution until the returned states are accurate enough,
`steps` chooses the length of each step and follows the error, and `extrapolation` takes one step.
`splitting` decides which part of A that step treats implicitly, by one of the two methods in
`implicit`. Each sum and product (`arithmetic`) runs the refinement loop, so ranks and patches
follow the solution. `pulses` finds the times that no step may pass over.
"""
