package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"customeredge/internal/admin"
	"customeredge/voice"
)

// Calls sums up the calls that have ended.
type Calls struct {
	ended, lost                           *prometheus.CounterVec
	oneWay, expected                      prometheus.Counter
	postDial, loss, jitter, rtt, estimate prometheus.Histogram
}

// NewCalls returns sums of no calls.
func NewCalls() *Calls {
	opts := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Name: "ces_" + name, Help: help}
	}
	histogram := func(name, help string, buckets ...float64) prometheus.Histogram {
		return prometheus.NewHistogram(prometheus.HistogramOpts{Name: "ces_" + name, Help: help, Buckets: buckets})
	}
	c := &Calls{
		ended:    prometheus.NewCounterVec(opts("calls_total", "Calls that have ended."), []string{"category"}),
		lost:     prometheus.NewCounterVec(opts("call_lost_packets_total", "RTP packets that they lost."), []string{"segment"}),
		oneWay:   prometheus.NewCounter(opts("calls_one_way_total", "Calls that ended with one-way audio.")),
		expected: prometheus.NewCounter(opts("call_expected_packets_total", "RTP packets sent in calls that have ended.")),
		postDial: histogram("call_post_dial_delay_seconds", "From INVITE to ringing.", .1, .25, .5, 1, 2, 4, 8),
		loss:     histogram("call_loss_ratio", "Loss of a call's worst stream.", .001, .005, .01, .02, .05, .1, .2),
		jitter:   histogram("call_jitter_seconds", "Jitter of a call's worst stream.", .002, .005, .01, .02, .03, .05, .1),
		rtt:      histogram("call_rtt_seconds", "Round trip between a call's ends.", .02, .05, .1, .2, .3, .5, 1),
		estimate: histogram("call_mos_estimate", "E-model MOS of a call's worst stream.", 2.6, 3.1, 3.6, 4, 4.3),
	}
	for _, category := range []voice.Category{
		voice.Answered, voice.Busy, voice.Declined, voice.Cancelled, voice.NoAnswer, voice.UnknownNumber, voice.Failed, voice.Incomplete,
	} {
		c.ended.WithLabelValues(string(category))
	}
	for _, part := range []admin.Part{admin.SenderSide, admin.Path, admin.ReceiverSide, admin.Unsplit} {
		c.lost.WithLabelValues(string(part))
	}
	return c
}

func (c *Calls) collectors() []prometheus.Collector {
	return []prometheus.Collector{c.ended, c.lost, c.oneWay, c.expected, c.postDial, c.loss, c.jitter, c.rtt, c.estimate}
}

// Add counts a call.
func (c *Calls) Add(call admin.Call) {
	c.ended.WithLabelValues(string(call.Category)).Inc()
	c.oneWay.Add(truth(call.OneWay))
	if call.PostDialDelay > 0 {
		c.postDial.Observe(call.PostDialDelay / 1000)
	}
	for _, s := range call.Streams {
		c.expected.Add(float64(s.Expected))
		for _, segment := range s.Segments {
			if segment.Lost != nil {
				c.lost.WithLabelValues(string(segment.Part)).Add(float64(*segment.Lost))
			}
		}
	}
	if q := call.Quality; q != nil {
		observe(c.loss, &q.LossPercent, 100)
		observe(c.jitter, q.JitterMs, 1000)
		observe(c.rtt, q.RTTMs, 1000)
		observe(c.estimate, q.MOS, 1)
	}
}

func observe(h prometheus.Histogram, value *float64, perUnit float64) {
	if value != nil {
		h.Observe(*value / perUnit)
	}
}

func (m scrape) calls(states map[admin.CallState]int, oneWay int) {
	calls := m.gauge("calls", "Calls in progress.", "state")
	for _, state := range []admin.CallState{admin.SettingUp, admin.Talking, admin.OnHold} {
		calls(float64(states[state]), string(state))
	}
	m.gauge("calls_one_way", "Calls in progress that have one-way audio.")(float64(oneWay))
}
