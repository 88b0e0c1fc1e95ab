package hello

import (
	"bytes"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

// realHello is the one record with which crypto/tls opens a connection.
func realHello(t testing.TB, name string) []byte {
	client, server := net.Pipe()
	defer server.Close()
	go func() { _ = tls.Client(client, &tls.Config{ServerName: name}).Handshake() }()
	buf := make([]byte, MaxLen)
	n, err := server.Read(buf)
	if err != nil {
		t.Fatal(err)
	}
	return buf[:n]
}

func inRecordsOf(size int, record []byte) (records []byte) {
	for part := range slices.Chunk(record[5:], size) {
		records = slices.Concat(records, record[:3], []byte{byte(len(part) >> 8), byte(len(part))}, part)
	}
	return records
}

func TestNameComesWithTheLastByte(t *testing.T) {
	hello := realHello(t, "WWW.example.com")
	for _, stream := range []string{
		string(hello), string(inRecordsOf(1, hello)), string(inRecordsOf(100, hello)),
		"GET / HTTP/1.1\r\nHost: www.example.com\r\n\r\n",
		"\r\nM-SEARCH * HTTP/1.0\nAccept:\nhOsT:\tWWW.Example.com.:8080 \n\n",
		"GET HTTP://www.example.com:80?a/b HTTP/1.1\r\nHost: other.test\r\n\r\n",
		"GET http://www.example.com HTTP/1.0\r\n\r\n",
		"GET /to?http://other.test/ HTTP/1.1\r\nX-Host: other.test\r\nHost: www.example.com\r\n\r\n",
	} {
		data := []byte(stream + "Host: body.test\r\n\r\n")
		for n := range len(data) {
			name, err := Name(data[:n])
			if n < len(stream) && !errors.Is(err, ErrMore) || n >= len(stream) && name != "www.example.com" {
				t.Fatalf("%d bytes of %q: %q, %v", n, stream, name, err)
			}
		}
	}
}

func TestNoName(t *testing.T) {
	get := func(header string) string { return "GET / HTTP/1.1\r\n" + header + "\r\n\r\n" }
	for _, stream := range []string{
		"SSH-2", "\x00", "\x16\x01", " ", "hello", "EHLO a.test\r\n", "PRI * HTTP/2.0\r\n", "GET /\r\n",
		"\x16\x03\x01\x00\x00", "\x16\x03\x01\x00\x01\x02", "\x16\x03\x01\x00\x01\x01\x17", "\x16\x03\x01\x00\x04\x01\x00\x00\x00",
		string(realHello(t, "192.0.2.1")), string(realHello(t, "a\x1b.test")),
		get("Accept: */*"), get("Host:"), get("Host: 192.0.2.1"), get("Host: [2001:db8::1]:80"), get("Host: a..test"),
		get("Host: a.test\r\nHost: a.test"), get("Host: a.test\r\nHost : b.test"), get("Host: a.test\r\n b.test"),
		get("Host: a.test\r\nX: y\rHost: b.test"), get("Host: a.test, b.test"), get("Host: " + strings.Repeat("a", 254)),
		"GET http://a.test:1@b.test/ HTTP/1.1\r\nHost: a.test\r\n\r\n",
		get("Host: a.test\r\nCookie: " + strings.Repeat("a", MaxLen)), strings.Repeat("\n", MaxLen),
	} {
		if name, err := Name([]byte(stream)); !errors.Is(err, ErrNoName) {
			t.Errorf("%.80q: %q, %v", stream, name, err)
		}
	}
}

func TestProxyHeader(t *testing.T) {
	const signature = "\x0d\x0a\x0d\x0a\x00\x0d\x0a\x51\x55\x49\x54\x0a"
	zeros := strings.Repeat("\x00", 15)
	for _, tc := range [][3]string{
		{"192.0.2.1:258", "[::ffff:198.51.100.2]:443", "\x21\x11\x00\x0c\xc0\x00\x02\x01\xc6\x33\x64\x02\x01\x02\x01\xbb"},
		{"[::1]:1", "[::2]:2", "\x21\x21\x00\x24" + zeros + "\x01" + zeros + "\x02\x00\x01\x00\x02"},
	} {
		if got := ProxyHeader(netip.MustParseAddrPort(tc[0]), netip.MustParseAddrPort(tc[1])); string(got) != signature+tc[2] {
			t.Errorf("from %s: %x", tc[0], got)
		}
	}
}

func FuzzName(f *testing.F) {
	f.Add(inRecordsOf(700, realHello(f, "a.test")), uint16(9))
	f.Add([]byte("GET http://a.test/ HTTP/1.1\r\nHost: b.test:80\r\n\r\n"), uint16(9))
	f.Fuzz(func(t *testing.T, data []byte, cut uint16) {
		before := bytes.Clone(data)
		name, err := Name(data)
		if (name == "") != (errors.Is(err, ErrMore) || errors.Is(err, ErrNoName)) || !only([]byte(name), letters[26:]+digits+"-_.") {
			t.Fatalf("%q, %v", name, err)
		}
		early, earlyErr := Name(data[:int(cut)%(len(data)+1)])
		if !errors.Is(earlyErr, ErrMore) && (early != name || errors.Is(err, ErrMore)) {
			t.Fatalf("%q, %v became %q, %v", early, earlyErr, name, err)
		}
		if !bytes.Equal(data, before) {
			t.Fatal("the stream was changed")
		}
	})
}
