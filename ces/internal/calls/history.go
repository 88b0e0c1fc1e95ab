package calls

import (
	"time"

	"customeredge/internal/admin"
	"customeredge/voice"
)

// These match the windows of a [voice.Meter].
const (
	windowLength = 15 * time.Second
	maxWindows   = int(24 * time.Hour / windowLength)
)

// A history has the loss after this gateway, by the window in which we heard of it.
type history struct {
	latest  onward
	windows map[int]onward
}

// onward is the loss after this gateway: on the path to the peer, if the stream goes there, and on the
// receiver's side.
type onward [2]tally

func (s *stream) onward() onward {
	if far := &s.peer.last; s.lane.peerEnd() == &s.lane.to && s.peer.ours.expected > 0 {
		return onward{s.peer.beyond(), {int64(far.Confirmed), int64(far.LostOnward)}}
	}
	return onward{{}, s.receiver.beyond()}
}

func (s *stream) windowAt(t time.Time) int { return int(t.Sub(s.first) / windowLength) }

func (s *stream) noteOnward() {
	h, now, at := &s.history, s.onward(), s.windowAt(s.last)
	if now == h.latest {
		return
	}
	sums := h.windows[at]
	for i := range now {
		if now[i].expected > h.latest[i].expected { // a peer that restarts goes back
			sums[i].add(now[i], h.latest[i])
		}
	}
	if h.windows == nil {
		h.windows = make(map[int]onward)
	}
	h.latest, h.windows[at] = now, sums
	delete(h.windows, at-maxWindows)
}

func (s *stream) windows(measured []voice.Window) []admin.Window {
	windows := make([]admin.Window, len(measured))
	for i, w := range measured {
		windows[i].Window = w
		for _, t := range s.history.windows[s.windowAt(w.Start)] {
			windows[i].OnwardPercent = rounded(windows[i].OnwardPercent + t.percent())
		}
	}
	return windows
}
