"""What surrounds a filter: sensor ordering, start-up, health and prediction."""
