"""The HTTP side of the server: the API, metrics, live updates and the dashboard."""
