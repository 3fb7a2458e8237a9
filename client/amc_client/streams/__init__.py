"""What `play.py` plays from: the sessions of one title, with their sockets and their controls."""
