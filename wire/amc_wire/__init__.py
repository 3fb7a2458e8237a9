"""RTP and RTCP, as both ends speak them."""
