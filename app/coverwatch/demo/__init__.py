"""The demo: a simulated lender, its model and a downturn."""
