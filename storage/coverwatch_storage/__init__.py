"""The ledger, the figures and all SQL; the embedded Postgres server."""
