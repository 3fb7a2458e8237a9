"""SP and SI pictures, and secondary SP macroblocks as alternatives (Zhou and Kuo)."""
