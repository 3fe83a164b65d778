# The same screening, with one partition for each visitor country. I² shows which effects differ between countries.
# The rows are simulated. For the real file: --data train.csv
name: What makes an Expedia user book, country by country?
source: {kind: simulate, dataset: expedia, rows: 1000000, seed: 1}
partitioner: {kind: column, by: visitor_location_country_id}
mapper:
  kind: lp
  response: booking_bool
  order: 2
  cluster: srch_id            # the hotels of one search are not independent
  categorical: [site_id, prop_country_id]
  missingness: true           # that a value is missing may tell as much as the value
  exclude:
    - date_time               # identifiers
    - prop_id
    - srch_destination_id
    - position                # display settings
    - random_bool
    - click_bool              # these two give the response away
    - gross_bookings_usd
reducer: {kind: random_effects}
