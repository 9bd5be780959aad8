"""The demo: a simulated lender with two models, a broken field and a region whose lending goes bad."""
