"""Pictures of results, and the parts that they are made of. Nothing here touches pyplot's state."""

from heqcore.plots.canvas import panels, save, style
from heqcore.plots.images import field_panel
from heqcore.plots.lines import curves, slope_guide
from heqcore.plots.movies import movie
from heqcore.plots.summary import overview

__all__ = ["curves", "field_panel", "movie", "overview", "panels", "save", "slope_guide", "style"]
