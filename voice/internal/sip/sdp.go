package sip

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// What an SDP has beyond these is ignored.
const (
	maxMedia      = 16
	maxFormats    = 64
	maxCandidates = 16
	maxNesting    = 3 // of multipart bodies
)

// A Media is an "m=" section whose port is not zero.
type Media struct {
	Kind      string // "audio", "video", "image" and so on
	Encrypted bool
	// Addresses are where its author takes RTP and RTCP. Host names are left out.
	Addresses []netip.AddrPort
	Formats   []Format
	// Direction is "sendonly", "recvonly" or "inactive", or empty for both ways.
	// The address 0.0.0.0 counts as "sendonly", as it did in RFC 2543.
	Direction string
}

// A Format is a payload type. Without an rtpmap it has only its number.
type Format struct {
	PayloadType uint8
	Name        string
	ClockRate   int
}

// Media returns the sections of the message's SDP, and whether there is one.
func (m *Message) Media() ([]Media, bool) {
	text := findSDP(m.contentType, m.body, maxNesting)
	var all []Media
	var session section
	current := &session
	finish := func() {
		if current.port != 0 && len(all) < maxMedia {
			all = append(all, current.media())
		}
	}
	for line := range strings.Lines(text) {
		kind, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		switch kind {
		case "m":
			finish()
			current = &section{host: session.host, Media: Media{Direction: session.Direction}}
			current.describe(value)
		case "c":
			current.host = parseConnection(value)
		case "a":
			current.attribute(value)
		}
	}
	finish()
	return all, text != ""
}

func findSDP(contentType, body string, depth int) string {
	kind := strings.ToLower(beforeParams(contentType))
	if kind == "application/sdp" || kind == "" && strings.HasPrefix(body, "v=0") {
		return body
	}
	boundary, _ := param(contentType, "boundary")
	if !strings.HasPrefix(kind, "multipart/") || boundary == "" || depth == 0 {
		return ""
	}
	for part := range strings.SplitSeq(body, "--"+boundary) {
		_, part = cutLine(part)
		var partType string
		content := headers(part, func(name, value string) {
			if is(name, "Content-Type") {
				partType = value
			}
		})
		if text := findSDP(partType, content, depth-1); text != "" {
			return text
		}
	}
	return ""
}

// A section is a Media being read, or what the session says for all of them.
type section struct {
	Media
	host, rtcpHost netip.Addr
	port, rtcpPort uint16
	muxed          bool
}

func (s *section) describe(value string) {
	s.Kind, value = cutWord(value)
	port, value := cutWord(value)
	s.port = parsePort(cutAny(port, "/"))
	profile, value := cutWord(value)
	s.Encrypted = strings.Contains(profile, "SAVP")
	for word := range strings.FieldsSeq(value) {
		if n, err := strconv.ParseUint(word, 10, 7); err == nil && len(s.Formats) < maxFormats {
			s.Formats = append(s.Formats, Format{PayloadType: uint8(n)})
		}
	}
}

func (s *section) attribute(text string) {
	name, value, _ := strings.Cut(text, ":")
	first, rest := cutWord(strings.TrimSpace(value))
	switch name {
	case "sendrecv":
		s.Direction = ""
	case "sendonly", "recvonly", "inactive":
		s.Direction = name
	case "rtcp-mux":
		s.muxed = true
	case "rtcp":
		s.rtcpPort, s.rtcpHost = parsePort(first), parseConnection(rest)
	case "rtpmap":
		n, err := strconv.Atoi(first)
		if i := slices.IndexFunc(s.Formats, func(f Format) bool { return int(f.PayloadType) == n }); i >= 0 && err == nil {
			codec, rest, _ := strings.Cut(rest, "/")
			rate, _ := strconv.ParseUint(cutAny(rest, "/"), 10, 24)
			s.Formats[i].Name, s.Formats[i].ClockRate = codec, int(rate)
		}
	case "candidate":
		if f := strings.Fields(rest); len(f) >= 5 && len(s.Addresses) < maxCandidates {
			host, _ := netip.ParseAddr(f[3])
			s.add(host, parsePort(f[4]))
		}
	}
}

func (s *section) add(host netip.Addr, port uint16) {
	if host.IsValid() && !host.IsUnspecified() && port != 0 {
		s.Addresses = append(s.Addresses, netip.AddrPortFrom(host.WithZone(""), port))
	}
}

func (s *section) media() Media {
	if s.host.IsUnspecified() && s.Direction == "" && len(s.Addresses) == 0 {
		s.Direction = "sendonly"
	}
	s.add(s.host, s.port)
	if !s.rtcpHost.IsValid() {
		s.rtcpHost = s.host
	}
	if s.rtcpPort == 0 && !s.muxed {
		s.rtcpPort = s.port + 1
	}
	s.add(s.rtcpHost, s.rtcpPort)
	return s.Media
}

// parseConnection reads "IN IP4 192.0.2.1".
func parseConnection(value string) netip.Addr {
	_, value = cutWord(value)
	_, value = cutWord(value)
	host, _ := netip.ParseAddr(strings.Trim(cutAny(value, "/"), "[]"))
	return host
}

func parsePort(text string) uint16 {
	n, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0
	}
	return uint16(n)
}
