package voice

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	// leastRepeats is how often a message is sent again before that shows a fault: for 3.5 s.
	leastRepeats = 3
	// timerSlack is by how much a phone's timer may be off.
	timerSlack = 3 * time.Second
	maxHops    = 8
)

// clues are what a call's messages show besides its outcome.
type clues struct {
	offered   [Callee + 1]string // the codecs in each side's last SDP
	rejected  bool               // the answer left no audio codec of the offer
	formats   []string           // of the caller's first offer
	answers   []answer           // by hop
	acks      int
	session   time.Duration // from Session-Expires
	refreshed time.Time
	refresh   string // the status of a later try to refresh, if it failed
	refusal   refusal
}

// An answer is a 2xx to an INVITE, which is sent again until its ACK arrives.
type answer struct {
	src, dst netip.AddrPort
	cseq     uint32
	at       time.Time
	repeats  int
	acked    bool // since it was last sent
	ignored  int  // ACKs after which it came again
}

// A refusal is the ICMP errors about some packets.
type refusal struct {
	from        netip.Addr
	to          netip.AddrPort
	first, last time.Time
	count       int
}

func (r *refusal) add(at time.Time, from netip.Addr, to netip.AddrPort) {
	*r = refusal{from, to, cmp.Or(r.first, at), at, r.count + 1}
}

// take notes what a message shows. It also gets retransmissions, for which repeat is set.
func (k *clues) take(m *message, repeat bool) {
	switch {
	case m.Method == "ACK":
		k.acks++
		for i, u := range k.answers {
			// With no Record-Route, the ACK skips the hops that the answer took.
			k.answers[i].acked = u.acked || u.cseq == m.CSeq && (u.repeats == 0 || u.src.Addr() == m.shownDst.Addr())
		}
	case m.Method == "INVITE" && m.accepts():
		k.takeAnswer(m, repeat)
	}
	if repeat || m.Method != "INVITE" && m.Method != "UPDATE" {
		return
	}
	switch {
	case m.accepts():
		k.refreshed, k.refresh, k.session = m.at, "", time.Duration(m.Session)*time.Second
	case m.Status == 0:
		k.refresh = "no response"
	case m.Status >= 300:
		k.refresh = keep(label(m))
	}
	k.takeCodecs(m)
}

func (k *clues) takeAnswer(m *message, repeat bool) {
	i := slices.IndexFunc(k.answers, func(u answer) bool { return u.src == m.shownSrc && u.dst == m.shownDst && u.cseq == m.CSeq })
	if i < 0 {
		k.answers = slices.DeleteFunc(k.answers, func(u answer) bool { return u.acked && u.cseq != m.CSeq && u.ignored < leastRepeats })
		k.answers = appendWithin(k.answers, answer{src: m.shownSrc, dst: m.shownDst, cseq: m.CSeq, at: m.at}, maxHops)
		i = len(k.answers) - 1
	}
	if u := &k.answers[i]; repeat {
		if u.acked {
			u.ignored++
		}
		u.repeats, u.acked = u.repeats+1, false
	}
}

func (k *clues) takeCodecs(m *message) {
	if !m.hasSDP || !k.refreshed.IsZero() && !k.refreshed.Equal(m.at) {
		return
	}
	audio, hasAudio := firstAudio(m.media)
	var names []string
	for _, f := range audio.Formats {
		if name := strings.ToUpper(formatName(f)); name != "TELEPHONE-EVENT" && name != "CN" && len(names) < maxCodecs {
			names = append(names, keep(name))
		}
	}
	k.offered[m.from] = cmp.Or(strings.Join(names, ", "), "no audio")
	if audio.Encrypted {
		k.offered[m.from] += " with SRTP"
	}
	if m.invites() && k.formats == nil {
		k.formats = names
	} else if m.accepts() && m.from == Callee && k.formats != nil && k.acks == 0 {
		k.rejected = !hasAudio && len(m.media) == 0 || hasAudio && !slices.ContainsFunc(names, func(n string) bool { return slices.Contains(k.formats, n) })
	}
}

// diagnoseSetup says why a call was not answered, unless that was up to a person.
func (c *call) diagnoseSetup(r *Call, now time.Time) []Finding {
	a, k := c.setup.decisive(), &c.clues
	server := a.dst
	got := fmt.Sprintf("%s answered the INVITE with %s.", server, a.end.reason)
	one := func(cause Cause, text, evidence, advice string) []Finding {
		return []Finding{{Cause: cause, Text: text, Evidence: evidence, Advice: advice}}
	}
	switch {
	case a.status == 0 && k.refusal.count > 0:
		return one(Unreachable, fmt.Sprintf("The INVITE cannot reach %s.", k.refusal.to),
			fmt.Sprintf("%s sent back ICMP unreachable %s.", k.refusal.from, times(k.refusal.count)),
			"Check that the server runs on that address and port, and that no firewall rejects it.")
	case a.status == 0 && c.setup.begun() && !c.setup.missed && (r.Category == Failed || c.ladder.rungs[0].Repeats >= leastRepeats):
		return one(NoResponse, fmt.Sprintf("%s never responded.", server),
			fmt.Sprintf("The INVITE was sent %s, and nothing came back.", times(c.ladder.rungs[0].Repeats+1)),
			"Check the server's address, the route and firewalls both ways, and whether fragments of a large INVITE are dropped.")
	case a.status >= 300 && k.acks == 0 && c.ladder.rungs[0].Repeats >= leastRepeats:
		return one(NoResponse, "The server's responses do not reach the caller.",
			fmt.Sprintf("%s The caller sent its INVITE %s, and no ACK.", got, times(c.ladder.rungs[0].Repeats+1)),
			"Look for a firewall or NAT between here and the caller, and check that its Via has rport.")
	case r.Category == Cancelled || a.status < 400:
		return nil
	case a.credentials && (a.challenged() || a.status == 403 && r.Category == Failed):
		return one(Authentication, "The server did not accept the caller's credentials.", "The INVITE had credentials, and "+got,
			"Check the user name, password and realm, and that the account may make this call.")
	case a.challenged() && now.Sub(a.end.at) >= afterEnd:
		return one(Authentication, "The server asked for credentials, and the caller gave none.", got+" No other INVITE followed.",
			"Give the phone a user name and password for this server.")
	case a.status == 488 || a.status == 606 || a.status == 415:
		evidence := fmt.Sprintf("The caller offered %s. %s", cmp.Or(k.offered[Caller], "no SDP"), got)
		return one(NoCommonCodec, "The two ends have no codec in common.", evidence, codecAdvice)
	case a.status == 422:
		return one(SessionTimer, "The caller's session timer is too short for the server.", got, "Raise the caller's Session-Expires to the server's Min-SE.")
	case r.Category == UnknownNumber:
		return one(Refused, "The number called is not known.", got, "Check the number and its format, and that the callee is registered.")
	case r.Category == Failed && a.status == 408:
		return one(NoResponse, "The server got no response from further on.", got, "Check that the callee or the next server is up, and that its NAT still lets calls in.")
	case r.Category == Failed:
		return one(Refused, fmt.Sprintf("The call was refused with %d.", a.status), got, "Look for this Call-ID in the log of that server.")
	}
	return nil
}

const codecAdvice = "Enable one codec at both ends, such as PCMA or PCMU, and make their SRTP settings agree."

// diagnoseDialog says what is wrong with the signalling of an answered call.
func (c *call) diagnoseDialog() (found []Finding) {
	k := &c.clues
	if k.rejected && (c.session.lastVoice().IsZero() || c.session.reinvites == 0 && !c.heardBothWays()) {
		found = append(found, Finding{Cause: NoCommonCodec, Text: "The two ends have no codec in common.",
			Evidence: fmt.Sprintf("The caller offered %s, and the callee answered with %s.", k.offered[Caller], k.offered[Callee]), Advice: codecAdvice})
	}
	for _, u := range slices.Backward(k.answers) {
		gaveUp := k.acks == 0 && c.hangUp.by == Callee && (c.hangUp.at.Sub(u.at)-transactionTimeout).Abs() <= timerSlack
		if !u.acked && u.repeats >= leastRepeats || u.ignored >= leastRepeats || gaveUp {
			evidence := fmt.Sprintf("It sent its 200 %s to %s.", times(u.repeats+1), u.dst)
			if u.ignored > 0 {
				evidence += " The ACK passed this point, and was lost or refused after it."
			}
			found = append(found, Finding{Cause: MissingACK, Text: fmt.Sprintf("The ACK did not reach %s, which drops such a call after 32 s.", u.src),
				Evidence: evidence,
				Advice:   "Check that the Contact and Record-Route in the 200 can be reached from the other end. A NAT or a SIP ALG often spoils them."})
			break
		}
	}
	// The side that waits for a refresh gives up a little early (RFC 4028, section 10).
	waited, due := c.hangUp.at.Sub(k.refreshed), k.session-min(transactionTimeout, k.session/3)
	expired := waited >= due-min(timerSlack, due/10) && waited <= k.session+timerSlack
	failed := (k.refresh == "no response" || strings.HasPrefix(k.refresh, "408") || strings.HasPrefix(k.refresh, "481")) && waited >= k.session/2
	if k.session > 0 && !c.hangUp.at.IsZero() && (expired || failed) {
		evidence := fmt.Sprintf("Session-Expires was %v, and the %s sent BYE %v after the last refresh.", k.session, c.hangUp.by, waited.Round(time.Second))
		if k.refresh != "" {
			evidence += " A later try got " + k.refresh + "."
		}
		found = append(found, Finding{Cause: SessionTimer, Text: "The session timer ran out, and ended the call.", Evidence: evidence,
			Advice: "Check that a re-INVITE or UPDATE can pass late in a call, when a NAT may have forgotten it, and that the refresher sends one."})
	}
	return found
}

func (c *call) heardBothWays() bool {
	return !c.session.sides[Caller].firstVoice.IsZero() && !c.session.sides[Callee].firstVoice.IsZero()
}

func times(n int) string {
	if n == 1 {
		return "once"
	}
	return fmt.Sprint(n, " times")
}
