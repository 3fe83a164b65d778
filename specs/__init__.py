"""The example specs, installed so that `metafw examples` can copy them."""
