"""What a plugin must provide. The names are exported by `metafw` itself."""
