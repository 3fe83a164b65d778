"""Hotel searches with the shape of the Expedia file, which may not be redistributed.

Columns are Gaussian copulas over the published margins. Each visitor clicks one hotel, chosen by position and
appeal, and may book it. Hotels are drawn afresh for each row, so `prop_id` does not fix a hotel's attributes.
"""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import polars as pl
from numpy.typing import NDArray

from . import expedia_facts as facts
from .base import Block, Dataset, Floats, Integers, Mask, categories, linear_predictor
from .margins import normal_scores

# Correlations of normal scores. Ties pull the rank correlations of the columns down to the published ones.
HOTEL_SCORES = ("stars", "review", "price", "past_price", "location1", "location2")
HOTEL_CORRELATION = (
    (1.000, 0.475, 0.595, 0.543, 0.353, 0.15),
    (0.475, 1.000, 0.451, 0.380, 0.100, 0.05),
    (0.595, 0.451, 1.000, 0.590, 0.300, 0.12),
    (0.543, 0.380, 0.590, 1.000, 0.280, 0.12),
    (0.353, 0.100, 0.300, 0.280, 1.000, 0.55),
    (0.150, 0.050, 0.120, 0.120, 0.550, 1.00),
)
# Long stays planned far ahead are shuffled more often, and shuffled results are seldom booked.
SEARCH_SCORES = ("stay", "window", "shuffled", "saturday")
SEARCH_CORRELATION = (
    (1.00, 0.38, 0.25, -0.05),
    (0.38, 1.00, 0.35, 0.00),
    (0.25, 0.35, 1.00, -0.08),
    (-0.05, 0.00, -0.08, 1.00),
)
BOOKED_IF_RANKED, BOOKED_IF_SHUFFLED = 0.93, 0.13
AMOUNTS_OF_HOTELS = ("price_usd", "prop_location_score2", "srch_query_affinity_score")
AMOUNTS_OF_SEARCHES = ("visitor_hist_adr_usd", "orig_destination_distance")

# Log relative chance of being chosen, set to give the published booking rates by group.
STAR_APPEAL = (-0.78, -1.1, -0.4, 0.0, 0.41, 0.44)
PRICE_APPEAL = {40: 0.4, 75: 0.32, 125: 0.0, 200: -0.42, 350: -1.08, 700: -2.1, 1500: -1.5}
PROMOTION_APPEAL, BRAND_APPEAL, LOCATION_APPEAL, AFFINITY_APPEAL = 0.5, 0.14, 0.35, 0.25


@attrs.frozen(eq=False)
class Searches:
    """The searches of a block: each one's length and first row, and each row's search and rank, from 0."""

    lengths: Integers
    first_rows: Integers
    of_row: Integers
    rank: Integers

    @classmethod
    def of_lengths(cls, lengths: Integers) -> "Searches":
        first_rows = np.cumsum(lengths) - lengths
        of_row = np.repeat(np.arange(len(lengths)), lengths)
        return cls(
            lengths=lengths, first_rows=first_rows, of_row=of_row, rank=np.arange(len(of_row)) - first_rows[of_row]
        )

    def __len__(self) -> int:
        return len(self.lengths)


def _searches_before(row: int) -> int:
    return row * facts.SEARCHES // facts.ROWS


def _search_lengths(block: Block) -> Integers:
    """Full pages of about 32 hotels or shorter lists, nudged until they fill the block exactly.

    The number of searches follows from the row numbers alone, which keeps ids distinct across blocks.
    """
    rng = block.rng
    count = _searches_before(block.start + block.rows) - _searches_before(block.start)
    count = max(count, -(-block.rows // facts.LONGEST_SEARCH))
    if count == 1:
        return np.array([block.rows])
    pages = 26 + rng.binomial(facts.LONGEST_SEARCH - 26, 0.5, count)
    lengths = np.where(rng.random(count) < 0.505, pages, rng.integers(facts.SHORTEST_SEARCH, 31, count))
    while gap := block.rows - int(lengths.sum()):
        free = np.flatnonzero(lengths < facts.LONGEST_SEARCH if gap > 0 else lengths > facts.SHORTEST_SEARCH)
        lengths[rng.permutation(free)[: abs(gap)]] += np.sign(gap)
    return lengths


def _scores(
    rng: np.random.Generator, names: tuple[str, ...], correlation: tuple[tuple[float, ...], ...], count: int
) -> dict[str, Floats]:
    normals = rng.standard_normal((len(names), count))
    factor = np.linalg.cholesky(np.array(correlation))
    return {name: linear_predictor(factor[j, : j + 1], normals) for j, name in enumerate(names)}


def _top_share(scores: Floats, share: float) -> Integers:
    return (scores > float(normal_scores([1 - share])[0])).astype(np.int8)


def _masked(values: Floats | Integers, present: Mask) -> pl.Series:
    return pl.select(pl.when(pl.Series(present)).then(pl.Series(values))).to_series()


def _scattered(values: Floats | Integers, present: Mask) -> pl.Series:
    """One value for each present row, which saves drawing the many that are missing."""
    full: NDArray[Any] = np.zeros(len(present), dtype=values.dtype)
    full[np.flatnonzero(present)] = values
    return _masked(full, present)


def _countries(rng: np.random.Generator, leading: Mapping[int, float], distinct: int, count: int) -> Integers:
    """The leading countries at their shares, and the rest in a tail that falls to a few searches each."""
    others = [country for country in range(1, 232) if country not in leading][: distinct - len(leading)]
    tail = (np.arange(len(others)) + 70.0) ** -5
    shares = [*leading.values(), *(tail / tail.sum() * (1 - sum(leading.values())))]
    return np.array([*leading, *others], dtype=np.int16)[categories(rng, shares, count)]


def _zipf_ids(rng: np.random.Generator, distinct: int, count: int) -> Integers:
    """Ids from 1 with P(id = k) = log(1 + 1/k) / log(distinct + 1)."""
    return ((distinct + 1) ** rng.random(count)).astype(np.int32)


def _visitors(block: Block, count: int) -> dict[str, Integers | pl.Series]:
    rng = block.rng
    seconds = rng.integers(int((facts.LAST_TIME - facts.FIRST_TIME).total_seconds()) + 1, size=count)
    known = rng.random(count) >= facts.MISSING_HISTORY
    stars, price = _scores(rng, ("stars", "price"), ((1, 0.6), (0.6, 1)), count).values()
    return {
        "srch_id": _searches_before(block.start) + 1 + np.arange(count),
        "date_time": pl.Series(np.datetime64(facts.FIRST_TIME, "us") + seconds.astype("timedelta64[s]")),
        "site_id": _zipf_ids(rng, facts.SITES, count).astype(np.int8),
        "visitor_location_country_id": _countries(rng, facts.VISITOR_COUNTRY_SHARES, facts.VISITOR_COUNTRIES, count),
        "visitor_hist_starrating": _masked(facts.HISTORY_STARS.at(stars), known),
        "visitor_hist_adr_usd": _masked(facts.HISTORY_PRICE.at(price), known),
    }


def _trips(rng: np.random.Generator, count: int) -> dict[str, Integers]:
    scores = _scores(rng, SEARCH_SCORES, SEARCH_CORRELATION, count)
    adults, rooms = _scores(rng, ("adults", "rooms"), ((1, 0.7), (0.7, 1)), count).values()
    return {
        "prop_country_id": _countries(rng, facts.HOTEL_COUNTRY_SHARES, facts.HOTEL_COUNTRIES, count),
        # Counted down from the top, so that the busiest destinations do not have the shortest ids.
        "srch_destination_id": facts.DESTINATIONS + 1 - _zipf_ids(rng, facts.DESTINATIONS, count),
        "srch_length_of_stay": facts.STAY.at(scores["stay"]).astype(np.int8),
        "srch_booking_window": facts.WINDOW.at(scores["window"]).astype(np.int16),
        "srch_adults_count": facts.ADULTS.at(adults).astype(np.int8),
        "srch_children_count": facts.CHILDREN.at(rng.standard_normal(count)).astype(np.int8),
        "srch_room_count": facts.ROOMS.at(rooms).astype(np.int8),
        "srch_saturday_night_bool": _top_share(scores["saturday"], facts.SATURDAY_SHARE),
        "random_bool": _top_share(scores["shuffled"], facts.RANDOM_ORDER_SHARE),
    }


def _positions(searches: Searches) -> Integers:
    """The rare positions are filled only by lists too long to do without them."""
    usual = np.setdiff1d(np.arange(1, facts.LAST_POSITION + 1), facts.RARE_POSITIONS)
    crowded = searches.lengths[searches.of_row] > len(usual)
    return np.where(crowded, searches.rank + 1, usual.take(searches.rank, mode="clip")).astype(np.int8)


def _listings(rng: np.random.Generator, searches: Searches) -> dict[str, Integers | pl.Series]:
    rows = len(searches.of_row)
    first_hotel = rng.integers(facts.HOTELS, size=len(searches))
    distance = facts.DISTANCE.at(rng.standard_normal(len(searches)))
    located = rng.random(len(searches)) >= facts.MISSING_DISTANCE
    return {
        "prop_id": ((first_hotel[searches.of_row] + searches.rank) % facts.HOTELS + 1).astype(np.int32),
        "position": _positions(searches),
        "prop_brand_bool": (rng.random(rows) < facts.BRAND_SHARE).astype(np.int8),
        "promotion_flag": (rng.random(rows) < facts.PROMOTION_SHARE).astype(np.int8),
        "orig_destination_distance": _masked(distance, located).gather(searches.of_row),
    }


def _hotels(rng: np.random.Generator, scores: Mapping[str, Floats]) -> dict[str, pl.Series]:
    rows = len(scores["stars"])
    reviewed = rng.random(rows) >= facts.MISSING_REVIEW
    rated = rng.random(rows) >= facts.MISSING_LOCATION_SCORE2
    return {
        "prop_starrating": pl.Series(facts.STARS.at(scores["stars"]).astype(np.int8)),
        "prop_review_score": _masked(facts.REVIEW.at(scores["review"]), reviewed),
        "prop_location_score1": pl.Series(facts.LOCATION_SCORE1.at(scores["location1"])),
        "prop_location_score2": _masked(facts.LOCATION_SCORE2.at(scores["location2"]), rated),
        "prop_log_historical_price": pl.Series(facts.LOG_PAST_PRICE.at(scores["past_price"])),
        "price_usd": pl.Series(facts.PRICE.at(scores["price"])),
    }


def _affinity(rng: np.random.Generator, searches: Searches) -> tuple[pl.Series, Floats]:
    """The column, which a search has for all its hotels or none, and its normal score, 0 where missing."""
    present = (rng.random(len(searches)) >= facts.MISSING_AFFINITY)[searches.of_row]
    scores = np.zeros(len(present))
    scores[present] = rng.standard_normal(int(present.sum()))
    return _scattered(-facts.NEGATED_AFFINITY.at(scores[present]), present), scores


def _competitor(rng: np.random.Generator, number: int, competitor: facts.Competitor, rows: int) -> dict[str, pl.Series]:
    """One uniform nests the columns: unequal rate, then price difference, then rate, then availability."""
    place = rng.random(rows, dtype=np.float32) * facts.ROWS
    cheaper, equal, dearer = competitor.rate
    rate = (place < cheaper + dearer).astype(np.int8) - 2 * (place < cheaper).astype(np.int8)
    listed = place < sum(competitor.availability)
    other = rng.random(rows, dtype=np.float32) * sum(competitor.availability)
    below, level, _ = competitor.availability
    availability = (other >= below + level).astype(np.int8) - (other < below).astype(np.int8)
    compared = place < (1 - competitor.missing_difference) * facts.ROWS
    difference = competitor.difference().at(rng.standard_normal(np.count_nonzero(compared)))
    return {
        f"comp{number}_rate": _masked(rate, place < cheaper + equal + dearer),
        f"comp{number}_inv": _masked(availability, listed),
        f"comp{number}_rate_percent_diff": _scattered(difference.astype(np.int32), compared),
    }


def _appeal(shown: pl.DataFrame, location: Floats, affinity: Floats) -> Floats:
    """The log of each row's chance of being chosen, up to a constant for its search."""
    slots = np.arange(facts.LAST_POSITION + 1)
    rates = (facts.RANKED_RATES, facts.SHUFFLED_RATES)
    by_position = np.array([np.interp(slots, facts.POSITIONS, np.log(rate)) for rate in rates])
    appeal: Floats = by_position[shown["random_bool"].to_numpy(), shown["position"].to_numpy()]
    appeal += np.take(STAR_APPEAL, shown["prop_starrating"].to_numpy())
    appeal += np.interp(shown["price_usd"].to_numpy(), list(PRICE_APPEAL), list(PRICE_APPEAL.values()))
    appeal += PROMOTION_APPEAL * shown["promotion_flag"].to_numpy()
    appeal += BRAND_APPEAL * shown["prop_brand_bool"].to_numpy()
    return appeal + LOCATION_APPEAL * location + AFFINITY_APPEAL * affinity


def _chosen_rows(rng: np.random.Generator, searches: Searches, appeal: Floats) -> Integers:
    """One row of each search, with probability in proportion to exp(appeal)."""
    cumulative = np.cumsum(np.exp(appeal))
    upper = cumulative[searches.first_rows + searches.lengths - 1]
    target = upper - rng.random(len(searches)) * np.diff(upper, prepend=0.0)
    # Rounding can put a target on its search's lower edge, which belongs to the search before.
    chosen: Integers = np.maximum(np.searchsorted(cumulative, target), searches.first_rows)
    return chosen


def _outcomes(rng: np.random.Generator, shown: pl.DataFrame, chosen: Integers) -> dict[str, pl.Series]:
    chosen_share = facts.SEARCHES / facts.ROWS
    clicked = rng.random(shown.height) < (facts.CLICK_SHARE - chosen_share) / (1 - chosen_share)
    clicked[chosen] = True
    chance = np.where(shown["random_bool"].to_numpy()[chosen], BOOKED_IF_SHUFFLED, BOOKED_IF_RANKED)
    booked = np.zeros(shown.height, dtype=np.bool_)
    booked[chosen] = rng.random(len(chosen)) < chance
    return {
        "click_bool": pl.Series(clicked.astype(np.int8)),
        "gross_bookings_usd": _scattered(_bills(shown, booked), booked),
        "booking_bool": pl.Series(booked.astype(np.int8)),
    }


def _bills(shown: pl.DataFrame, booked: Mask) -> Floats:
    """The published margin, in the order of price times nights."""
    cost = shown["price_usd"].to_numpy()[booked] * shown["srch_length_of_stay"].to_numpy()[booked]
    ranks = np.argsort(np.argsort(cost, kind="stable"))
    return facts.GROSS_BOOKINGS.at(normal_scores(((ranks + 0.5) / len(cost)).tolist()))


def hotel_searches(block: Block) -> pl.DataFrame:
    rng = block.rng
    searches = Searches.of_lengths(_search_lengths(block))
    by_search = pl.DataFrame({**_visitors(block, len(searches)), **_trips(rng, len(searches))})
    scores = _scores(rng, HOTEL_SCORES, HOTEL_CORRELATION, block.rows)
    affinity, affinity_scores = _affinity(rng, searches)
    by_row = {**_listings(rng, searches), **_hotels(rng, scores), "srch_query_affinity_score": affinity}
    for number, competitor in enumerate(facts.COMPETITORS, start=1):
        by_row |= _competitor(rng, number, competitor, block.rows)
    shown = by_search[searches.of_row].hstack(pl.DataFrame(by_row))
    chosen = _chosen_rows(rng, searches, _appeal(shown, scores["location2"], affinity_scores))
    return shown.with_columns(**_outcomes(rng, shown, chosen)).select(facts.COLUMNS)


def unrounded_searches(block: Block) -> pl.DataFrame:
    """As a program would write computed amounts: 17 digits to parse, 8 bytes to store, and no ties."""
    searches = hotel_searches(block)
    of_row = searches["srch_id"].rle_id().to_numpy()

    def jitter(count: int) -> Floats:
        return 1 + block.rng.uniform(-1e-3, 1e-3, count)

    return searches.with_columns(
        *(pl.col(name) * jitter(block.rows) for name in AMOUNTS_OF_HOTELS),
        *(pl.col(name) * jitter(block.rows)[of_row] for name in AMOUNTS_OF_SEARCHES),
    )


DATASETS = {
    "expedia": Dataset("Hotel searches in the 54 columns of Kaggle's Expedia file", 1_000_000, hotel_searches),
    "expedia_unrounded": Dataset("The same, with five amounts at full precision", 1_000_000, unrounded_searches),
}
