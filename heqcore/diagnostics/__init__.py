"""Why a run fails, whether it has stalled, and whether its grid can be trusted."""
