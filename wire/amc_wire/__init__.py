"""What the ends speak to each other: RTP, RTCP, SRTP, JSON, and the sockets under them."""
