"""Importing this fails, with the reason, if NumPyro's internals are not as `kernel` assumes."""

import numpyro

# A checkpoint holds a chain's state as a bare list, so it relies on the order of these.
FIELDS = {
    "HMCState": "i z z_grad potential_energy energy r trajectory_length num_steps accept_prob mean_accept_prob "
    "diverging adapt_state rng_key",
    "HMCAdaptState": "step_size inverse_mass_matrix mass_matrix_sqrt mass_matrix_sqrt_inv ss_state mm_state "
    "window_idx rng_key",
    "ParamInfo": "z potential_energy z_grad",
}


def _check() -> None:
    from numpyro.infer.hmc import HMCState
    from numpyro.infer.hmc_util import HMCAdaptState

    from batcore_numpyro.kernel import ParamInfo

    for kind, (name, fields) in zip((HMCState, HMCAdaptState, ParamInfo), FIELDS.items(), strict=True):
        if list(kind._fields) != fields.split():
            raise RuntimeError(f"the fields of {name} have changed")


try:
    _check()
except Exception as error:
    raise ImportError(f"NumPyro {numpyro.__version__} does not work as 0.22 does: {error}") from error
