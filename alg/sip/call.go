package sip

// markCall has the gateway record a message that is part of a call, and give a meter
// to each RTP stream that it describes. That ends with the leases.
func (p *pass) markCall() {
	if p.inCall() && p.leg.lease.Meter(p.msg.callID) && p.media != nil {
		p.media.lease.Meter(p.msg.callID)
	}
}

func (p *pass) inCall() bool {
	switch p.msg.method {
	case methodInvite, methodAck, methodBye, methodPrack, methodUpdate:
		return true
	}
	return p.msg.method == methodCancel || len(p.leg.dialogs) > 0
}
