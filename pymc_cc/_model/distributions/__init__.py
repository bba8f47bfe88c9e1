"""What is known of a variable from its distribution alone."""
