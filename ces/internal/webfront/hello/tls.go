package hello

import "golang.org/x/crypto/cryptobyte"

// From RFC 8446 and 6066.
const (
	recordHandshake = 22
	majorVersion    = 3
	typeClientHello = 1
	extServerName   = 0
	nameTypeHost    = 0
)

var errBadHello = noName("malformed ClientHello")

func serverName(data []byte) ([]byte, error) {
	hello, err := clientHello(data)
	if err != nil {
		return nil, err
	}
	var skipped, extensions, name cryptobyte.String
	if !hello.Skip(2+32) || // version and random
		!hello.ReadUint8LengthPrefixed(&skipped) || // session
		!hello.ReadUint16LengthPrefixed(&skipped) || // cipher suites
		!hello.ReadUint8LengthPrefixed(&skipped) || // compression methods
		!hello.Empty() && !hello.ReadUint16LengthPrefixed(&extensions) {
		return nil, errBadHello
	}
	for !extensions.Empty() {
		var (
			id         uint16
			body, list cryptobyte.String
			nameType   uint8
		)
		if !extensions.ReadUint16(&id) || !extensions.ReadUint16LengthPrefixed(&body) {
			return nil, errBadHello
		}
		if id != extServerName {
			continue
		}
		// Given two names, the server might heed the other one.
		if name != nil || !body.ReadUint16LengthPrefixed(&list) || !list.ReadUint8(&nameType) ||
			nameType != nameTypeHost || !list.ReadUint16LengthPrefixed(&name) || !list.Empty() {
			return nil, errBadHello
		}
	}
	if name == nil {
		return nil, noName("the ClientHello has no SNI")
	}
	return name, nil
}

// clientHello joins records until they hold the first message, and returns its body.
func clientHello(records cryptobyte.String) (cryptobyte.String, error) {
	var joined []byte
	for {
		if len(records) > 0 && records[0] != recordHandshake || len(records) > 1 && records[1] != majorVersion {
			return nil, errBadHello
		}
		var fragment, body cryptobyte.String
		if !records.Skip(3) || !records.ReadUint16LengthPrefixed(&fragment) {
			return nil, ErrMore
		}
		joined = append(joined, fragment...)
		if fragment.Empty() || joined[0] != typeClientHello {
			return nil, errBadHello
		}
		if message := cryptobyte.String(joined[1:]); message.ReadUint24LengthPrefixed(&body) {
			return body, nil
		}
	}
}
