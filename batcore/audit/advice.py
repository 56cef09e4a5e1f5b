"""What to try when a run has not converged."""

from batcore.results.result import Result

# Up to about this many parameters `mixture` is the surest; beyond, gradients are.
FEW_PARAMETERS = 25


def advice(result: Result, peaks: int) -> str:
    has_modes = peaks > 1
    backend = result.info["backend"]
    is_proper = all(prior.proper for prior in result.priors.values())
    if backend != "mixture" and is_proper and (has_modes or len(result.names) <= FEW_PARAMETERS):
        reason = "weighs separate modes" if has_modes else "adapts to the posterior's shape"
        return f'Try backend="mixture", which {reason}{"" if has_modes else ", or more draws"}.'
    if not is_proper:
        return "Check that the posterior can be normalised with a Flat prior, and try more draws or a start."
    if backend == "mixture":
        other = "dynesty" if has_modes else "numpyro"
        return f'Try more particles= or draws=, or backend="{other}".'
    if backend in ("numpyro", "pymc"):
        return 'Try more draws, a model without funnels or hard edges, or backend="mixture".'
    return 'Try backend="numpyro", whose gradients help with many parameters, or more draws.'
