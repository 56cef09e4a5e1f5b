"""Points that were rejected because the likelihood was NaN there."""

from batcore.plugin.target import Target

# NaN in more of the evaluations than this is no stray step, but a hole in the posterior.
TOLERATED_NAN_SHARE = 0.01


def nan_findings(target: Target) -> tuple[list[str], list[str]]:
    """Return the problems and the notes that points rejected for NaN give."""
    if not target._nans:
        return [], []
    example = (
        f", such as {target._model._layout.describe(target._nan_point)}" if target._nan_point.size else ""
    )
    text = f"{target._nans:,} points were rejected because the likelihood was NaN or +inf there{example}."
    if target._model.on_nan == "raise" and target._nans > TOLERATED_NAN_SHARE * target.evaluations:
        return [f'{text} If that is meant, pass on_nan="reject" to Model.'], []
    return [], [text]
