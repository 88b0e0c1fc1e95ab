package hello

import "bytes"

const (
	maxMethod  = 24
	tokenChars = letters + digits + "!#$%&'*+-.^_`|~"
)

var errNotHTTP = noName("neither TLS nor HTTP/1")

// httpHost reads the whole header (RFC 9112), since a second Host may come last.
func httpHost(data []byte) ([]byte, error) {
	line, rest, whole := cutLine(bytes.TrimLeft(data, "\r\n"))
	// The method is judged as it arrives: another protocol may send no line end, and wait.
	method, line, spaced := bytes.Cut(line, []byte(" "))
	if len(method) > maxMethod || !only(method, capitals+"-_") || spaced && len(method) == 0 {
		return nil, errNotHTTP
	}
	if !whole {
		return nil, ErrMore
	}
	target, version, _ := bytes.Cut(line, []byte(" "))
	if string(version) != "HTTP/1.1" && string(version) != "HTTP/1.0" {
		return nil, errNotHTTP
	}
	host, err := hostField(rest)
	if err != nil {
		return nil, err
	}
	if scheme, uri, ok := bytes.Cut(target, []byte("://")); ok && only(scheme, letters) {
		host = uri
		if end := bytes.IndexAny(uri, "/?#"); end >= 0 {
			host = uri[:end]
		}
	}
	host, port, _ := bytes.Cut(host, []byte(":"))
	if len(host) == 0 || !only(port, digits) {
		return nil, noName("the request names no host")
	}
	return host, nil
}

func hostField(header []byte) (host []byte, err error) {
	for seen := false; ; {
		line, rest, whole := cutLine(header)
		switch {
		case !whole:
			return nil, ErrMore
		case len(line) == 0:
			return host, nil
		}
		header = rest
		// Servers disagree about folded lines, "Host :" and a bare CR, so each could hide a Host.
		name, value, ok := bytes.Cut(line, []byte(":"))
		if !ok || !only(name, tokenChars) || bytes.IndexByte(value, '\r') >= 0 {
			return nil, noName("malformed header field")
		}
		if bytes.EqualFold(name, []byte("host")) {
			if seen {
				return nil, noName("two Host fields")
			}
			host, seen = bytes.Trim(value, " \t"), true
		}
	}
}

func cutLine(data []byte) (line, rest []byte, whole bool) {
	line, rest, whole = bytes.Cut(data, []byte("\n"))
	return bytes.TrimSuffix(line, []byte("\r")), rest, whole
}
