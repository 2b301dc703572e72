"""The earlier names of what JAX and PyTorch share."""

from iarqp_con.objectives.automatic.function import Automatic as JaxFunction
from iarqp_con.objectives.automatic.oracle import AutomaticOracle as JaxOracle

__all__ = ["JaxFunction", "JaxOracle"]
