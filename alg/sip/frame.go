package sip

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"customeredge/alg"
	"customeredge/internal/siplex"
)

const stunHeader = 20

// split returns the length of the first message or keep-alive in a stream,
// or 0 if it is incomplete.
func split(data []byte) (int, error) {
	if n := len(data) - len(bytes.TrimLeft(data, "\r\n")); n > 0 || len(data) == 0 {
		return n, nil
	}
	if isTLS(data) {
		return 0, alg.ErrOpaque
	}
	n, err := frameLength(data)
	if err != nil {
		return 0, fmt.Errorf("sip: %w", err)
	}
	if n > len(data) {
		return 0, nil
	}
	return n, nil
}

// frameLength returns how long the first message will be, or 0 if that is not
// known yet. It fails as early as it can, so as not to stall other protocols.
func frameLength(data []byte) (int, error) {
	switch {
	case data[0] <= 1 && len(data) < 8:
		return 0, nil
	case isSTUN(data):
		return stunHeader + int(binary.BigEndian.Uint16(data[2:])), nil
	case !siplex.IsToken(data[0]):
		return 0, siplex.ErrStartLine
	}
	head := data[:min(len(data), maxHead)]
	end := siplex.HeadLength(head)
	if end == 0 {
		if len(head) == maxHead {
			return 0, errLongHead
		}
		if eol := bytes.IndexByte(head, '\n'); eol >= 0 {
			_, err := siplex.ParseStartLine(string(head[:eol+1]))
			return 0, err
		}
		return 0, nil
	}
	text := string(head[:end])
	first, err := siplex.ParseStartLine(text)
	if err != nil {
		return 0, err
	}
	h, err := siplex.ParseHead(text, first.Rest, nil)
	if err != nil {
		return 0, err
	}
	if h.Length > maxMessage-end {
		return 0, errLongMessage
	}
	return end + h.Length, nil
}

// isKeepAlive reports whether data is STUN, or the filler that phones send to
// hold a NAT open.
func isKeepAlive(data []byte) bool {
	return isSTUN(data) || len(bytes.TrimLeft(data, "\r\n \x00")) == 0
}

func isSTUN(data []byte) bool {
	return len(data) >= 8 && data[0] <= 1 && string(data[4:8]) == "\x21\x12\xa4\x42"
}

// isTLS reports whether data starts with the type of a TLS or DTLS record.
func isTLS(data []byte) bool { return len(data) > 0 && data[0] >= 20 && data[0] <= 23 }
