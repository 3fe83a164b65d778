"""The shape of train.csv in Kaggle's "Personalize Expedia Hotel Searches" (ICDM 2013).

Counts and quantiles are second-hand, from public analyses of the whole file. Figures marked as assumed fill
gaps in those summaries.
"""

from datetime import datetime

import attrs

from .margins import Frequencies, Quantiles

ROWS = 9_917_530
SEARCHES = 399_344
SHORTEST_SEARCH, LONGEST_SEARCH = 5, 38
FIRST_TIME, LAST_TIME = datetime(2012, 11, 1, 0, 1, 37), datetime(2013, 6, 30, 23, 58, 24)
SITES, VISITOR_COUNTRIES, HOTEL_COUNTRIES, DESTINATIONS, HOTELS = 34, 218, 172, 23_715, 136_886
LAST_POSITION, RARE_POSITIONS = 40, (5, 11, 17, 23)

VISITOR_COUNTRY_SHARES = {
    219: 0.5827, 100: 0.0999, 55: 0.0585, 216: 0.0438, 220: 0.0353, 129: 0.0253,
    31: 0.0187, 99: 0.0138, 59: 0.0124, 92: 0.0094, 158: 0.0087, 103: 0.0072,
}  # fmt: skip
# Assumed.
HOTEL_COUNTRY_SHARES = {219: 0.61, 100: 0.06, 55: 0.04, 31: 0.03, 99: 0.03, 129: 0.025, 216: 0.02, 220: 0.02}

BRAND_SHARE, PROMOTION_SHARE, SATURDAY_SHARE, RANDOM_ORDER_SHARE = 0.6343, 0.2158, 0.5003, 0.2964
CLICK_SHARE = 0.04474

MISSING_HISTORY, MISSING_AFFINITY, MISSING_DISTANCE = 0.949, 0.936, 0.324
MISSING_REVIEW, MISSING_LOCATION_SCORE2 = 0.001, 0.22

# Booking rate (%) by position, when Expedia ranks the results and when it shuffles them.
POSITIONS = (1, 2, 3, 4, 10, 20, 30)
RANKED_RATES = (19.49, 12.96, 9.75, 7.91, 3.47, 1.45, 0.76)
SHUFFLED_RATES = (1.84, 1.45, 1.25, 1.00, 0.56, 0.29, 0.16)


def _summary(*values: float) -> dict[float, float]:
    return dict(zip((0, 0.01, 0.25, 0.5, 0.75, 0.95, 0.99, 1), values, strict=True))


HISTORY_STARS = Quantiles(_summary(1, 2, 2.92, 3.44, 3.94, 4.5, 5, 5), 2, skewed=False)
HISTORY_PRICE = Quantiles(_summary(0, 43.9, 110.33, 151.83, 214.35, 362.44, 568.53, 2768.93), 2)
STAY = Quantiles(_summary(1, 1, 1, 2, 3, 6, 10, 59), 0)
WINDOW = Quantiles(_summary(0, 0, 4, 17, 49, 150, 244, 498), 0)
ADULTS = Quantiles(_summary(1, 1, 2, 2, 2, 4, 5, 9), 0)
CHILDREN = Quantiles(_summary(0, 0, 0, 0, 0, 2, 3, 9), 0)
ROOMS = Quantiles(_summary(1, 1, 1, 1, 1, 2, 3, 8), 0)
DISTANCE = Quantiles(_summary(0.01, 0.94, 141.12, 387.18, 1509.03, 5846.42, 9684.1, 11692.98), 2)
# The score is a log probability; these are its quantiles with the sign changed.
NEGATED_AFFINITY = Quantiles(_summary(326.5675, 76.138, 31.0851, 20.5149, 13.4057, 7.4557, 4.797, 2.4941), 4)
STARS = Frequencies({0: 337_794, 1: 34_514, 2: 1_788_994, 3: 3_897_419, 4: 3_045_848, 5: 812_961})
# Assumed shares (%) that have the published quantiles.
REVIEW = Frequencies({0: 4.9, 1: 0.1, 1.5: 0.2, 2: 1.1, 2.5: 3, 3: 8.7, 3.5: 16.6, 4: 31.5, 4.5: 30, 5: 3.9})
LOCATION_SCORE1 = Quantiles(_summary(0, 0, 1.79, 2.77, 4.04, 5.54, 6.28, 6.98), 2, skewed=False)
LOCATION_SCORE2 = Quantiles(_summary(0, 0.0003, 0.019, 0.0691, 0.1806, 0.4793, 0.7194, 1), 4)
# Zero stands for no past sale, so there is a gap above it; its share is assumed.
LOG_PAST_PRICE = Quantiles(_summary(0, 0, 4.44, 4.91, 5.31, 5.92, 6.21, 6.21) | {0.14: 0, 0.1401: 3.5}, 2, skewed=False)
PRICE = Quantiles(
    _summary(0, 34, 85, 122.07, 185, 356, 599, 19_726_328)
    | {54 / ROWS: 0, 55 / ROWS: 8, 1 - 27_018 / ROWS: 1000, 1 - 3936 / ROWS: 10_000},
    2,
)
GROSS_BOOKINGS = Quantiles(_summary(0, 47.08, 124.24, 219.42, 431.76, 1222.95, 2536.2, 167_740.59), 2)


@attrs.frozen
class Competitor:
    """Rows with a rate and an availability of -1, 0 and 1, and the percentage difference in price."""

    rate: tuple[int, int, int]
    availability: tuple[int, int, int]
    missing_difference: float
    difference_summary: tuple[int, ...]

    def difference(self) -> Quantiles:
        return Quantiles(_summary(2, 2, *self.difference_summary), 0)


COMPETITORS = (
    Competitor((19171, 84558, 132077), (2850, 241050, 10533), 0.981, (7, 10, 16, 77, 6512, 30389)),
    Competitor((319645, 3221003, 499985), (36072, 4011180, 204286), 0.888, (7, 11, 20, 47, 100, 1439917)),
    Competitor((294195, 2417159, 347919), (53790, 2995501, 242930), 0.905, (7, 11, 18, 44, 100, 199266)),
    Competitor((108532, 413459, 98108), (9119, 607809, 75543), 0.973, (7, 11, 19, 46, 122, 1001584)),
    Competitor((554640, 3234017, 655637), (53746, 4368523, 298564), 0.831, (7, 12, 21, 53, 98, 607561)),
    Competitor((48611, 323036, 110840), (5585, 473323, 45237), 0.981, (6, 11, 18, 46, 112, 1125686)),
    Competitor((66110, 406050, 158917), (8725, 637060, 67390), 0.972, (7, 12, 20, 49, 128, 30216)),
    Competitor((543457, 2964040, 311546), (62345, 3796532, 101511), 0.876, (7, 11, 17, 36, 66, 149400)),
)

COLUMNS = (
    "srch_id", "date_time", "site_id", "visitor_location_country_id", "visitor_hist_starrating",
    "visitor_hist_adr_usd", "prop_country_id", "prop_id", "prop_starrating", "prop_review_score",
    "prop_brand_bool", "prop_location_score1", "prop_location_score2", "prop_log_historical_price",
    "position", "price_usd", "promotion_flag", "srch_destination_id", "srch_length_of_stay",
    "srch_booking_window", "srch_adults_count", "srch_children_count", "srch_room_count",
    "srch_saturday_night_bool", "srch_query_affinity_score", "orig_destination_distance", "random_bool",
    *(f"comp{number}_{field}" for number in range(1, 9) for field in ("rate", "inv", "rate_percent_diff")),
    "click_bool", "gross_bookings_usd", "booking_bool",
)  # fmt: skip
