"""The record of reviews: comments, actions and signed packs."""
