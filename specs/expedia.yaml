# Which of 45 search and hotel features go with a booking?
# Kaggle's file may not be shipped, so the rows are simulated. For the real one: --data train.csv
name: What makes an Expedia user book?
source: {kind: simulate, dataset: expedia, rows: 1000000, seed: 1}
partitioner: {kind: random, count: 200, seed: 1}
mapper:
  kind: lp
  response: booking_bool
  order: 2
  cluster: srch_id            # the hotels of one search are not independent
  categorical: [site_id, visitor_location_country_id, prop_country_id]
  missingness: true           # that a value is missing may tell as much as the value
  exclude:
    - date_time               # identifiers
    - prop_id
    - srch_destination_id
    - position                # display settings
    - random_bool
    - click_bool              # these two give the response away
    - gross_bookings_usd
reducer: {kind: exact}        # the paper's method: --set reducer.kind=random_effects
