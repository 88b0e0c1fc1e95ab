package sip

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"customeredge/alg"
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
	case !isToken(data[0]):
		return 0, errStartLine
	}
	head := data[:min(len(data), maxHead)]
	end := headLength(head)
	if end == 0 {
		if len(head) == maxHead {
			return 0, errLongHead
		}
		if eol := bytes.IndexByte(head, '\n'); eol >= 0 {
			_, err := parseStartLine(string(head[:eol+1]), 0)
			return 0, err
		}
		return 0, nil
	}
	text := string(head[:end])
	first, err := parseStartLine(text, 0)
	if err != nil {
		return 0, err
	}
	var c content
	if _, err := c.parseHeaders(text, span{first.next, end}, nil); err != nil {
		return 0, err
	}
	if end+c.length > maxMessage {
		return 0, errLongMessage
	}
	return end + c.length, nil
}

// headLength returns the offset just past the first empty line, or 0.
func headLength(data []byte) int {
	for pos := 0; ; {
		n := bytes.IndexByte(data[pos:], '\n')
		if n < 0 {
			return 0
		}
		if n == 0 || n == 1 && data[pos] == '\r' {
			return pos + n + 1
		}
		pos += n + 1
	}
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
