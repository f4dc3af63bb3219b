"""The algorithm of the PSA-GML paper, and its ablations. Each is a start, and then an update rule on the paper's ξ.

    psa_gml.py       Algorithm 1, `PsaGml`, and `RefineOnly`. Read this first
    pso.py           its first stage, the particle swarm
    refinement.py    its second stage with any update rule, `PsoSgd` and `PsoAdam`
    coordinates.py   its variables, and how they stand for a design
    plus.py          `PsaGmlPlus`, for any SNR and size
    any_system.py    what `PsaGmlPlus` runs beyond the paper's problem
    ablation.py      the variants between `PsaGml` and `PsaGmlPlus`

Where the paper's equations are computed:

    (15), (17) to (19), (24)   the variables and the fitness   `coordinates.py`
    (20) to (23)               the swarm's update              `psagml.optim.swarm`
    (25) to (27)               the gradient                    `jax.grad`, in `psagml.optim.ascent.improve`
    (28) to (30)               the LSTM update                 `psagml.optim.lstm.paper_lstm`
    (31)                       the meta-loss                   `psagml.optim.meta.AscentTask.meta_loss`
"""

from psagml.methods.paper.plus import PsaGmlPlus
from psagml.methods.paper.psa_gml import PsaGml, RefineOnly
from psagml.methods.paper.pso import Pso
from psagml.methods.paper.refinement import PsoAdam, PsoSgd

__all__ = ["PsaGml", "PsaGmlPlus", "Pso", "PsoAdam", "PsoSgd", "RefineOnly"]
