"""H.264 syntax and pixels. Clause numbers refer to ITU-T Recommendation H.264."""
