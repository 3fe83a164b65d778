"""Spark MLlib's GeneralizedLinearRegression on a local session, with sparse one-hot features that are cached."""

import os
import sys

from pyspark.ml import Pipeline
from pyspark.ml.feature import OneHotEncoder, StringIndexer, VectorAssembler
from pyspark.ml.regression import GeneralizedLinearRegression
from pyspark.sql import SparkSession

from asv_bench.race.peers import CATEGORICAL, NUMERIC, report

os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
settings = {"spark.driver.memory": "8g", "spark.ui.enabled": "false", "spark.sql.files.maxPartitionBytes": "16m"}
data = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate().read.parquet(sys.argv[1])
codes, dummies = [f"{name}_code" for name in CATEGORICAL], [f"{name}_dummies" for name in CATEGORICAL]
stages = [
    StringIndexer(inputCols=CATEGORICAL, outputCols=codes),
    OneHotEncoder(inputCols=codes, outputCols=dummies),
    VectorAssembler(inputCols=NUMERIC + dummies, outputCol="features"),
]
features = Pipeline(stages=stages).fit(data).transform(data).select("features", "Delayed").cache()
model = GeneralizedLinearRegression(family="binomial", labelCol="Delayed").fit(features)
# Its reference levels differ, so only the numeric terms are compared.
report(NUMERIC, model.coefficients.toArray()[: len(NUMERIC)], model.summary.coefficientStandardErrors[: len(NUMERIC)])
