"""All that a user can choose, each declared once. Nothing here is slow to import."""
