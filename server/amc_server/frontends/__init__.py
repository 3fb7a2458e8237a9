"""How viewers and operators reach the server: HTTP, RTSP and WebRTC."""
