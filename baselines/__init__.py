"""The reference policies, one file or folder for each. `gm.make_policy` builds each by its `name`.

Start with `maxweight.py`, the shortest complete example: a compiled kernel that chooses a matching, and a class that
returns a `StateRule` of it. `hmwt.py` is the paper's policy, and `bid_price.py` is the strongest baseline for markets.
"""

from .bid_price import BidPrice
from .fcfs import FCFS
from .flow import Flow
from .greedy import Greedy
from .hmwt import HMWT
from .longest import Longest
from .lookahead import Lookahead
from .lp import LP
from .market_fcfs import MarketFCFS
from .maxweight import MaxWeight
from .maxweight_arrival import MaxWeightArrival
from .priority import Priority
from .uniform import Random
from .virtual_queue import PrimalDual, VirtualQueue

__all__ = [
    "FCFS",
    "HMWT",
    "LP",
    "BidPrice",
    "Flow",
    "Greedy",
    "Longest",
    "Lookahead",
    "MarketFCFS",
    "MaxWeight",
    "MaxWeightArrival",
    "PrimalDual",
    "Priority",
    "Random",
    "VirtualQueue",
]
