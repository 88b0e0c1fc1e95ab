package voice

// Totals sums up calls. The zero Totals is ready to use.
type Totals struct {
	Calls      int              `json:"calls"`
	Categories map[Category]int `json:"categories,omitzero"`
	OneWay     int              `json:"one_way_audio"`

	// Attempts are the calls whose outcome is known. Delivered are those that
	// reached the callee: answered, busy, declined, unanswered, or cancelled
	// while ringing.
	Attempts  int `json:"attempts"`
	Delivered int `json:"delivered"`
	// DeliveryRatio is Delivered over Attempts: the network effectiveness
	// ratio of ITU-T E.425. It is nil if there were no attempts.
	DeliveryRatio *float64 `json:"delivery_ratio,omitempty"`

	PostDialDelay Spread `json:"post_dial_delay_ms,omitzero"`
	TimeToVoice   Spread `json:"time_to_voice_ms,omitzero"`
}

// A Spread sums up a figure over the calls that have it.
type Spread struct {
	Calls int     `json:"calls"`
	Mean  float64 `json:"mean"`
	Max   float64 `json:"max"`

	sum float64
}

// Add counts a call that has ended.
func (t *Totals) Add(c Call) {
	if t.Categories == nil {
		t.Categories = map[Category]int{}
	}
	t.Calls++
	t.Categories[c.Category]++
	if c.OneWay {
		t.OneWay++
	}
	t.PostDialDelay.add(c.PostDialDelay)
	t.TimeToVoice.add(c.TimeToVoice)
	switch c.Category {
	case Incomplete:
		return
	case Answered, Busy, Declined, NoAnswer:
		t.Delivered++
	case Cancelled:
		if !c.Rang.IsZero() {
			t.Delivered++
		}
	}
	t.Attempts++
	t.DeliveryRatio = new(float64(t.Delivered) / float64(t.Attempts))
}

func (s *Spread) add(value float64) {
	if value > 0 {
		s.Calls++
		s.sum += value
		s.Mean, s.Max = rounded(s.sum/float64(s.Calls), 3), max(s.Max, value)
	}
}
