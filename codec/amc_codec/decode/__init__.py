"""The Baseline decoder: reference pictures, picture order, and libavcodec as a stand-in."""
