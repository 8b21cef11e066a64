"""The arrays that kernels take, by their axes.

A *mode* is an entry in a row of coefficients, which on finite volumes is a cell, and a *point* one in a row
of values. A *channel* is a field, or a derivative of one, on which the pointwise energy depends. The
*variables* are the channels, and then the auxiliary fields. A slope K is Δt times a rate of change.
A point's *coordinates* are its position and its values of the array parameters. The *uniforms* are the means
that a model uses, and the time.
"""

from typing import Annotated

import numpy as np

from heqcore.kernels import Axes

# Traced one mode at a time
Modes = Annotated[np.ndarray, Axes("mode")]
FieldModes = Annotated[np.ndarray, Axes("field", "mode")]
StageModes = Annotated[np.ndarray, Axes("stage", "field", "mode")]
CrossModes = Annotated[np.ndarray, Axes("pair", "mode")]
StageRow = Annotated[np.ndarray, Axes("stage", "mode")]

# Traced one point at a time
Values = Annotated[np.ndarray, Axes("variable", "point")]
Channels = Annotated[np.ndarray, Axes("channel", "point")]
StageChannels = Annotated[np.ndarray, Axes("stage", "channel", "point")]
StageCells = Annotated[np.ndarray, Axes("stage", "field", "point")]
Positions = Annotated[np.ndarray, Axes("coordinate", "point")]
Eliminated = Annotated[np.ndarray, Axes("stage", "eliminated_field", "point")]

# The same everywhere
PerField = Annotated[np.ndarray, Axes("field")]
PerChannel = Annotated[np.ndarray, Axes("channel")]
PerStage = Annotated[np.ndarray, Axes("stage")]
StageMatrix = Annotated[np.ndarray, Axes("stage", "stage")]
Probes = Annotated[np.ndarray, Axes("probe", "stage")]
