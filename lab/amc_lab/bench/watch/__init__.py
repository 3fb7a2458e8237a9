"""The benchmark `watch`: a film in Chromium, with <amc-player> and with hls.js.

`material` numbers the film's pictures, prepares the title and packs it as HLS. `comparison` plans
the trials, and `lanes` hands them to processes. In each, a `testbed` joins Chromium to the servers
by a link, and `probe.js` notes which picture is on the screen. `scoring` turns that into figures.
"""
