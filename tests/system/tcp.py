"""A bulk TCP flow on the virtual clock, with CUBIC's window (RFC 9438). It is a test's rival."""

import heapq
import math

SEGMENT = 1472  # with the link's headers, a full frame
BETA, C = 0.7, 0.4


class Cubic:
    def __init__(self, link, start):
        self.link, self.delivered = link, 0
        self.window, self.threshold, self.reno = 10.0, math.inf, 0.0
        self.peak = self.cut_at = 0.0
        self.in_flight, self.last_answer = 0, start
        self.answers = [(start, -1.0, None)]  # when, the time of sending, and whether it came

    @property
    def deadline(self):
        return self.answers[0][0]

    def step(self, now):
        _, sent_at, came = heapq.heappop(self.answers)
        self.in_flight -= came is not None
        if came:
            self.delivered += SEGMENT
            self.grow(now)
        elif sent_at > self.cut_at:
            self.peak, self.cut_at = self.window, now
            self.window = self.threshold = self.reno = max(BETA * self.window, 2)
        while self.in_flight < int(self.window):
            arrivals = self.link.to_client(bytes(SEGMENT), now)
            if arrivals:
                self.last_answer = arrivals[0] + self.link.settings.delay
            # A loss shows in the answers to the packets after it.
            answer_at = self.last_answer if arrivals else max(self.last_answer, now) + 0.05
            heapq.heappush(self.answers, (answer_at, now, bool(arrivals)))
            self.in_flight += 1

    def grow(self, now):
        if self.window < self.threshold:
            self.window += 1
            return
        plateau_after = (self.peak * (1 - BETA) / C) ** (1 / 3)
        target = self.peak + C * (now - self.cut_at - plateau_after) ** 3
        self.reno += 3 * (1 - BETA) / (1 + BETA) / self.window
        step = (min(target, 1.5 * self.window) - self.window) / self.window
        self.window = max(self.window + max(step, 0), self.reno)
