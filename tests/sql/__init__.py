"""A seeded differential test of Tidemark's SQL against Postgres. `python -m tests.sql --help` lists the options."""
