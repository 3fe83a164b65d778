from metafw_example import Huber

from metafw.testing import MapperChecks


class TestHuber(MapperChecks):
    mapper = Huber(response="y", predictors=["x", "z", "group"], scale=1.0)
