"""Reading events from Kafka."""
