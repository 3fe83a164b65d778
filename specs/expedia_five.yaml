# Five questions about the Expedia file, from one read of it.
# The rows are simulated. For the real file: --data train.csv
name: Who clicks, and who books?
source:
  kind: simulate
  dataset: expedia
  rows: 1000000
  seed: 1
partitioner: {kind: random, count: 200, seed: 1, by: srch_id}    # one deal for all, so one pass
analyses:
  booking:                      # the screening of expedia.yaml
    mapper:
      kind: lp
      response: booking_bool
      order: 2
      cluster: srch_id
      categorical: [site_id, visitor_location_country_id, prop_country_id]
      missingness: true
      exclude: [date_time, prop_id, srch_destination_id, position, random_bool, gross_bookings_usd,
                click_bool, booking_bool]
    reducer: exact
  click:
    like: booking
    mapper: {response: click_bool}
  hotels:
    mapper:
      kind: describe
      columns: [prop_starrating, prop_review_score, prop_location_score2, price_usd, promotion_flag]
      by: booking_bool
  model:
    mapper:
      kind: glm
      family: binomial
      formula: booking_bool ~ prop_starrating + prop_review_score + prop_location_score2 + log(1 + price_usd) + promotion_flag
      cluster: srch_id
  shuffled:                     # where the hotels were shown in a random order
    like: model
    where: random_bool = 1
