"""Each method has a row here, which gives its flag's choice, its interface and its methods text.

The estimator itself is ``estimator`` in ``bids_hrf.estimators.<name>``, with ``_`` for ``-``. It is
imported when it is used, so that ``--help`` answers at once.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """This describes one choice of ``--method``.

    ``sentence`` completes "a curve was estimated in each voxel ..." and may name any {setting}.
    ``length`` is the default last lag in seconds. A method that is not ``regularised`` has a
    default step of one TR, and no prior in its deviance. A method that ``decides`` gives its own
    ``stat-active``. A method that ``takes_prior`` accepts a learned prior, and {source} in its
    sentence says where the prior came from.
    """

    name: str
    interface: str
    sentence: str
    length: float = 30.0
    regularised: bool = True
    decides: bool = False
    takes_prior: bool = False


_TABLE = (
    Method(
        "learned",
        "EstimateLearned",
        "as its posterior mean in the model of Marrelec et al. 2003, with the smoothness prior "
        "replaced by a mixture of Gaussian priors over lags and conditions, {source}",
        takes_prior=True,
    ),
    Method(
        "eps-map",
        "EstimateEpsMAP",
        "under a smoothness prior, with its weight at the posterior mode (Marrelec et al. 2003)",
    ),
    Method(
        "ecm",
        "EstimateECM",
        "under a smoothness prior with a {ecm_prior} variance, set by maximum marginal likelihood, "
        "and the drift {ecm_drift}d (Ciuciu et al. 2003)",
    ),
    Method("ml", "EstimateML", "by least squares, without a prior", regularised=False),
    Method(
        "gibbs",
        "EstimateGibbs",
        "under a smoothness prior by Gibbs sampling (Ciuciu 2009), with the seed {random_seed}",
    ),
    Method(
        "spm-map",
        "EstimateSPMMAP",
        "jointly with binary activation, and projected on a filter with 3 poles and 2 zeros (after "
        "Afonso et al.), with the prior's scale set from the data",
        length=40.0,
        decides=True,
    ),
)
METHODS = {method.name: method for method in _TABLE}
DEFAULT = _TABLE[0]
