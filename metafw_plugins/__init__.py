"""The built-in plugins. They use only metafw's public names, and are found through an entry point like any other."""

from typing import TYPE_CHECKING

from metafw.lazy import lazy_exports

if TYPE_CHECKING:
    from metafw_plugins.executors.dask import Dask as Dask
    from metafw_plugins.executors.local import Process as Process
    from metafw_plugins.executors.local import Serial as Serial
    from metafw_plugins.executors.spark import Spark as Spark
    from metafw_plugins.mappers.cox import Cox as Cox
    from metafw_plugins.mappers.estimates import Estimates as Estimates
    from metafw_plugins.mappers.gee import GEE as GEE
    from metafw_plugins.mappers.glm import GLM as GLM
    from metafw_plugins.mappers.glm_lasso import GLMLasso as GLMLasso
    from metafw_plugins.mappers.lp import LP as LP
    from metafw_plugins.mappers.ordinal import Ordinal as Ordinal
    from metafw_plugins.mappers.quantile import Quantile as Quantile
    from metafw_plugins.partitioners import Blocks as Blocks
    from metafw_plugins.partitioners import Column as Column
    from metafw_plugins.partitioners import Files as Files
    from metafw_plugins.partitioners import Random as Random
    from metafw_plugins.reducers.baselines import Average as Average
    from metafw_plugins.reducers.baselines import Vote as Vote
    from metafw_plugins.reducers.dlsa import DLSA as DLSA
    from metafw_plugins.reducers.exact import Exact as Exact
    from metafw_plugins.reducers.fixed_effects import FixedEffects as FixedEffects
    from metafw_plugins.reducers.random_effects import RandomEffects as RandomEffects
    from metafw_plugins.reducers.rao_cd import RaoCD as RaoCD
    from metafw_plugins.sources.file import File as File
    from metafw_plugins.sources.simulate import Simulate as Simulate
else:
    __all__, __getattr__, __dir__ = lazy_exports(__name__, __file__)
