"""The ways of signing in to Kafka that need more than a password."""
