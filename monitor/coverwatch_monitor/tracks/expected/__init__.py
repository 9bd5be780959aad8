"""The table of actual and expected defaults, and all that fills it: loans, accounts and matured cohorts."""
