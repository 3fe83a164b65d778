"""The spec: its YAML, its types and its errors."""
