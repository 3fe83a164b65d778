"""`kaplan_meier` from totals over sites.

A row's group and weight are covariates, so each round tells more of a row and less of its time:

1. `census`: how many rows enter, have an event or are censored at each time. These counts may be small.
2. `cells`: each group's share of those, in intervals that have enough rows; and then its weights, in cells of those
   intervals that have enough of the group's own.
3. `spread`: the life table that follows, if within an interval the groups are alike.
4. `shown`: its curves where a group's cells of events meet, with straight lines between.
"""
