package engine

import "customeredge/nat"

// policed reports whether a flow's session limits its rate. None does yet.
func (e *Engine) policed(*nat.Flow) bool { return false }

// police charges a packet to its session's rate.
func (e *Engine) police(*nat.Flow, nat.Side, int) error { return nil }

// endSessionsOf ends what peers have agreed about a host.
func (e *Engine) endSessionsOf(*host) {}

func (e *Engine) nameForPeers(ep nat.Endpoint) string { return idName(ep.ID, e.zoneOf(ep)) }

func (e *Engine) hostWithID(id nat.ID) *host { return e.hosts.byID[id] }
