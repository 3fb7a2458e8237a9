"""Loss, delay and capacity models, and the UDP proxy that applies them."""
