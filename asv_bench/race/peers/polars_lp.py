"""What an analyst would write in polars: read, group, rank, correlate. It gives order 1 only. `parse` just reads."""

import sys

import polars as pl

from asv_bench.race.peers import report

UNUSED = ["date_time", "prop_id", "srch_destination_id", "position", "random_bool", "click_bool", "gross_bookings_usd"]

job, path = sys.argv[1:]
rows = pl.scan_csv(path, null_values="NULL", infer_schema_length=20_000).drop(UNUSED)
if job == "parse":
    print(sum(batch.height for batch in rows.collect_batches()))
else:
    names = [name for name in rows.collect_schema() if name not in ("srch_id", "booking_bool")]
    statistics = [pl.corr(pl.col(name).rank(), "booking_bool").fill_nan(None).alias(name) for name in names]
    sizes = [pl.col(name).count().alias(f"n {name}") for name in names]
    local = rows.collect().group_by(pl.col("srch_id") % 200).agg(*statistics, *sizes)
    means = local.select((pl.col(name) * pl.col(f"n {name}")).sum() / pl.col(f"n {name}").sum() for name in names)
    report((f"LP1({name})" for name in names), means.row(0))
