"""Why partitions differ: the meta-regression of each term on the partitions' means of some columns."""

from metafw_plugins.reducers.moderators.conclusion import with_moderators
from metafw_plugins.reducers.moderators.means import SumModerators, moderator_uses
from metafw_plugins.reducers.moderators.regression import Method

__all__ = ["Method", "SumModerators", "moderator_uses", "with_moderators"]
