"""RTSP 1.0 (RFC 2326), for ffplay, VLC, GStreamer and their like."""
