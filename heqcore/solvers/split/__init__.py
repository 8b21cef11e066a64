"""The stage equations split into a constant part, which a transform solves, and a force at each point.

With g = −Δt G and a constant shift σ, the slopes K of the stages Y follow from a force τ by K + g ((L + σ) Y
+ τ) = 0, and they are the solution if τ = N(Y) − σ Y, where N is the pointwise part of μ. This is the
Lippmann-Schwinger form, as in Moulinec and Suquet, Comput. Methods Appl. Mech. Engrg. 157 (1998).

An iteration on τ takes one transform pair, as one on K does. But its residual is at the points, so it can be
scaled by each point's own curvature, and be searched for interfaces. Only the moves are transformed, and
single precision is enough for those. The stored τ is less its value at the start of the step, so it is as
small as the motion, and often needs no more.
"""
