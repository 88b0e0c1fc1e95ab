// Package ftp is the ALG for FTP (RFC 959 and 2428). It translates PORT and
// EPRT commands and the replies to PASV and EPSV, each of which admits one data
// connection between the two parties. A third party's public address needs
// nothing of the gateway, and passes as it is.
//
// An address that cannot be offered is taken out in such a way that the client
// gets an error at once. After AUTH TLS nothing can be read, and the client is
// admitted to the server's declared passive ports instead.
package ftp

import (
	"bytes"
	"errors"

	"customeredge/alg"
)

// New returns the FTP ALG.
func New() alg.ALG { return plugin{} }

type plugin struct{}

func (plugin) Spec() alg.Spec {
	return alg.Spec{Name: "ftp", Protos: []alg.Proto{alg.TCP}, Ports: []uint16{21}}
}

func (plugin) Follow(f alg.Flow) alg.Handler { return &session{flow: f} }

var errNotFTP = errors.New("connection does not begin like FTP")

// A session follows one control connection.
type session struct {
	flow    alg.Flow
	begun   [2]bool // by side: its first line looked like FTP
	greeted bool    // the server has said that it is ready
	within  int     // the code of the multi-line reply in progress
	dialogue

	unfinished [2]alg.Lease // by side: for a message that is pending
	current    alg.Lease    // for the data port that is in force
	used       bool         // a transfer has begun on it
}

// Split returns one line, or all the lines of a reply that announces a port.
func (s *session) Split(from alg.Side, data []byte) (int, error) {
	// Another protocol may never send a newline, so it has to be told early.
	if !s.begun[from] && !mayBegin(from, data) {
		return 0, errNotFTP
	}
	n := bytes.IndexByte(data, '\n') + 1
	if from == alg.Client || s.within != 0 {
		return n, nil
	}
	code, last := parseReply(skipNoise(data[:n]))
	if last || code != codePassive && code != codeExtended {
		return n, nil
	}
	n = 0
	for line := range bytes.Lines(data) {
		n += len(line)
		if c, last := parseReply(line); c == code && last && data[n-1] == '\n' {
			return n, nil
		}
	}
	return 0, nil
}

func (s *session) Edit(from alg.Side, msg []byte) ([]alg.Edit, error) {
	if from == alg.Client {
		return s.command(msg)
	}
	return s.reply(msg)
}
