"""When the divergences of a Hamiltonian sampler make its run doubtful."""

# A skewed but ordinary posterior gives a few in a thousand draws, which bias nothing that can be measured.
TOLERATED_SHARE = 0.003
TOLERATED_COUNT = 3


def divergence_doubts(divergences: int, draws: int, option: str) -> list[str]:
    """Return `Draws.doubts` for this many divergences in this many draws of all chains.

    Leave out trajectories that ended on a wall, where the posterior is zero: those bias nothing.
    `option` names the sampler's target for the acceptance rate.

    Examples
    --------
    >>> from batcore.plugin import divergence_doubts
    >>> divergence_doubts(1, 4000, "target_accept"), len(divergence_doubts(90, 4000, "target_accept"))
    ([], 1)
    """
    if divergences <= max(TOLERATED_COUNT, TOLERATED_SHARE * draws):
        return []
    return [
        f"{divergences:,} of {draws:,} trajectories diverged, so part of the posterior may be missed. "
        f"Raise {option} towards 1; in a hierarchical model, use non-centred parameters."
    ]
