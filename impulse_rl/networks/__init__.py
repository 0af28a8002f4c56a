"""Networks for the value, and the actor."""

from impulse_rl.networks.base import Network
from impulse_rl.networks.mlp import Mlp
from impulse_rl.networks.spline import Spline

# For fixed paths, by the name that `network.name` gives. The name `hinges` chooses the learner on its own paths.
NETWORKS: dict[str, type[Network]] = {"spline": Spline, "mlp": Mlp}
