"""The analytic rules that networks start from, by the name that a saved policy records."""

from rs_gym.learning.guides.base import Guide
from rs_gym.learning.guides.by_value import ByCounts, ByKGStar, ByMoments
from rs_gym.learning.guides.general import ByBlocks, ByFading, ByPlan, ByTiming
from rs_gym.learning.guides.linked import ByCovariance, ByHope
from rs_gym.learning.guides.reach import ByReach, ByTimedReach
from rs_gym.learning.guides.retiring import ByFirmWhittle, ByGittins, ByWhittle

__all__ = ["GUIDES", "Guide"]

_ALL = (
    *(ByWhittle, ByFirmWhittle, ByGittins, ByHope, ByCovariance, ByKGStar, ByMoments, ByCounts),
    *(ByTiming, ByBlocks, ByPlan, ByReach, ByTimedReach, ByFading),
)
GUIDES: dict[str, Guide] = {guide.name: guide() for guide in _ALL}
