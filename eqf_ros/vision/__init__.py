"""From images to feature tracks. Nothing here knows a filter."""
