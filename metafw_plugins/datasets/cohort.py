"""A cancer registry in which the younger and fitter patients are likelier to be treated."""

import numpy as np
import polars as pl

from .base import Block, Dataset, categories, linear_predictor, logistic_response, row_numbers

STAGES = ("I", "II", "III")
LOG_HAZARD_RATIOS = {
    "treated": -0.3,
    "age": 0.04,
    "sex[male]": 0.2,
    "stage[II]": 0.5,
    "stage[III]": 1.1,
    "diabetes": 0.3,
}
# Of an untreated woman of 65 at stage I, without diabetes.
DEATHS_A_YEAR = 0.05
FOLLOW_UP_YEARS = (2, 12)
HOSPITALS = 40
WITHOUT_BMI = 0.08


def cohort(block: Block) -> pl.DataFrame:
    """Every cause of both treatment and death is recorded. `bmi` and `hospital` affect neither."""
    rng, rows = block.rng, block.rows
    age, male = np.rint(rng.normal(65, 10, rows).clip(25, 95)), rng.random(rows) < 0.52
    stage, bmi = categories(rng, (4, 4, 2), rows), rng.lognormal(np.log(26.5), 0.16, rows).round(1)
    diabetes = logistic_response(rng, -1.6 + 0.03 * (age - 65))
    treated = logistic_response(rng, 0.2 - 0.05 * (age - 65) - 0.4 * stage - 0.5 * diabetes)
    x = np.array([treated, age - 65, male, stage == 1, stage == 2, diabetes], float)
    death = rng.exponential(np.exp(-linear_predictor(LOG_HAZARD_RATIOS.values(), x)) / DEATHS_A_YEAR)
    end = rng.uniform(*FOLLOW_UP_YEARS, rows)
    columns = {
        "id": row_numbers(block) + 1,
        "hospital": rng.integers(1, HOSPITALS + 1, rows),
        "age": age.astype(np.int16),
        "sex": np.where(male, "male", "female"),
        "stage": np.array(STAGES)[stage],
        "diabetes": diabetes,
        "bmi": np.where(rng.random(rows) < WITHOUT_BMI, np.nan, bmi),
        "treated": treated,
        # To the next thousandth, so that nobody leaves on entering.
        "years": np.ceil(1000 * np.minimum(death, end)) / 1000,
        "died": (death <= end).astype(np.int8),
    }
    return pl.DataFrame(columns, nan_to_null=True)


DATASETS = {
    "cohort": Dataset("Survival of patients whose treatment is confounded", 6_000, cohort, truth=LOG_HAZARD_RATIOS)
}
