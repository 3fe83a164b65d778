from metafw.testing import MapperChecks
from metafw_example import Huber


class TestHuber(MapperChecks):
    mapper = Huber(response="y", predictors=["x", "z", "group"], scale=1.0)
