"""The checks and timings of `watersic doctor` that need torch. The crate starts them, and writes the report."""
