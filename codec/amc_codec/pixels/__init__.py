"""Prediction, transform and deblocking (clause 8), shared by decoder, encoder and repair."""
