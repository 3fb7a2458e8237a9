"""What a session knows of its path and of its viewer's clock, and so when packets may leave."""
