"""Value networks, by the name that `network.name` gives."""

from impulse_rl.learner.networks.base import Network
from impulse_rl.learner.networks.hinges import Hinges
from impulse_rl.learner.networks.mlp import Mlp
from impulse_rl.learner.networks.spline import Spline

NETWORKS: dict[str, type[Network]] = {"spline": Spline, "mlp": Mlp, "hinges": Hinges}
