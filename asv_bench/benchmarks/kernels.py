"""Each compiled loop on its own."""

import numpy as np
import polars as pl

from metafw import kernels
from metafw.numerics import lp_statistics

ROWS = 200_000


class Atoms:
    params = (10, 50_000)
    param_names = ("distinct",)

    def setup(self, distinct):
        rng = np.random.default_rng(0)
        self.x, self.y = rng.integers(distinct, size=ROWS).astype(float), rng.integers(2, size=ROWS).astype(float)
        self.text, self.lengths = rng.bytes(8 * ROWS), np.full(ROWS, 8)

    def time_atoms(self, distinct):
        kernels.atoms(self.x, self.y)

    def time_lp_statistics(self, distinct):
        lp_statistics(self.x, self.y, 4)

    def time_factorize(self, distinct):
        kernels.factorize(self.x)

    def time_hashes(self, distinct):
        kernels.mix(kernels.hash_texts(self.text, self.lengths), 0)


class Sandwich:
    params = ("21 dense", "100 dense", "8 dense and 174 coded")
    param_names = ("design",)

    def setup(self, design):
        rng = np.random.default_rng(0)
        width, blocks = int(design.split()[0]), [11, 6, 7, 75, 75] if "coded" in design else []
        slots = width + np.cumsum([0, *blocks])[:-1] + rng.integers(np.array(blocks, int), size=(ROWS, len(blocks)))
        self.x = kernels.Matrix(rng.normal(size=(ROWS, width)), slots.astype(np.uint16), None, width + sum(blocks))
        self.theta, self.y = rng.normal(size=self.x.terms) / 10, rng.integers(2, size=ROWS).astype(float)
        self.groups = rng.integers(1000, size=ROWS)

    def time_fused_logistic(self, design):
        self.x.glm(self.theta, self.y, None, None, "binomial", "logit", False)

    def time_smoothed_quantile(self, design):
        self.x.smoothed_quantile(self.theta, self.y, None, 0.5, 0.1)

    def time_gram(self, design):
        self.x.gram(self.y)

    def time_sums_by_cluster(self, design):
        self.x.combine(self.y, np.arange(0, ROWS + 1, 5))

    def time_scatter(self, design):
        self.x.scatter(self.y, self.groups, 1000)


class Packing:
    def setup(self):
        rng = np.random.default_rng(0)
        self.columns = [rng.integers(100, size=ROWS).astype(float), rng.normal(size=ROWS)] * 10
        self.groups, self.text = rng.integers(200, size=ROWS), b"12,NULL,3.25,,7,some text,0\n" * ROWS

    def time_pack_and_unpack(self):
        order, sizes = kernels.group_order(self.groups, 200)
        data = kernels.pack([kernels.narrowed(column) for column in self.columns], order, sizes)
        kernels.unpack(data, (np.cumsum(sizes) - sizes) * 90, sizes, np.ones(200, np.int64))

    def time_interleave(self):
        kernels.interleave(self.columns, ROWS, np.zeros(20), np.ones(20))

    def time_scan_records(self):
        kernels.scan_records(self.text, ord(","))


class Parsing:
    """The compiled parser beside polars, on tables unlike the simulator's."""

    params = (["short", "crlf", "quoted", "long decimals", "mostly NULL"], ["metafw", "polars"])
    param_names = ("table", "parser")

    def setup(self, table, parser):
        rng = np.random.default_rng(0)
        x = rng.normal(size=(ROWS // 10, 20)).round(17 if table == "long decimals" else 2)
        x[rng.random(x.shape) < (0.9 if table == "mostly NULL" else 0.05)] = np.nan
        style = {"crlf": {"line_terminator": "\r\n"}, "quoted": {"quote_style": "always"}}.get(table, {})
        self.text = pl.DataFrame(x).fill_nan(None).write_csv(include_header=False, null_value="NULL", **style).encode()

    def time_parse(self, table, parser):
        if parser == "polars":
            schema = {str(k): pl.Float64 for k in range(20)}
            pl.read_csv(self.text, has_header=False, schema=schema, null_values="NULL")
        else:
            wanted = [(k, True) for k in range(20)]
            assert kernels.parse_cells(self.text, ord(","), 20, ROWS // 10, wanted, mark=b".", markers=[b"NULL"])


class Arrow:
    def setup(self):
        numbers = pl.Series(np.random.default_rng(0).integers(100, size=ROWS))
        self.numbers, self.texts = numbers.set(numbers < 40, None), numbers.cast(pl.String).rechunk()

    def time_doubles(self):
        kernels.doubles(self.numbers)

    def time_factorize_texts(self):
        kernels.factorize_texts(self.texts)


class Solvers:
    def setup(self):
        x = np.random.default_rng(0).normal(size=(2000, 301))
        self.gram, self.score, self.risk = x[:, 1:].T @ x[:, 1:], x[:, 1:].T @ x[:, 0], np.ones((ROWS, 20))

    def time_cholesky(self):
        kernels.ordered_pivots(self.gram, 1e-11)

    def time_coordinate_descent(self):
        kernels.coordinate_descent(self.gram, self.score, np.zeros(300), np.full(300, 10.0), np.zeros(300), 1e-12, 1000)

    def time_risk_sums(self):
        kernels.running_sums(self.risk * 0, np.array([0, ROWS]), True)
        kernels.efron_sums(np.full(ROWS, 9.0), np.ones(ROWS), np.full(ROWS, 3))
