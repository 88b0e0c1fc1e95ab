package config

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

const maxFileSize = 4 << 20

// decodeText undoes what editors do to a file: the result is UTF-8 with no
// byte-order mark, and its lines end in LF with no space before it.
func (r *report) decodeText(data []byte) (string, bool) {
	if len(data) > maxFileSize {
		r.failf(1, "the file is larger than %d MiB; check that it is the config, or share repeated rules through anchors", maxFileSize>>20)
		return "", false
	}
	text := string(data)
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")):
		r.failf(1, "the file is in UTF-32; save it as UTF-8")
		return "", false
	case bytes.HasPrefix(data, []byte("\xff\xfe")):
		text = fromUTF16(data, binary.LittleEndian)
	case bytes.HasPrefix(data, []byte("\xfe\xff")):
		text = fromUTF16(data, binary.BigEndian)
	case bytes.IndexByte(data[:min(len(data), 4)], 0) >= 0:
		r.failf(1, "the file is binary, or UTF-16 with no byte-order mark; save it as UTF-8")
		return "", false
	}
	text = strings.TrimLeft(text, "\ufeff")
	lines := strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n")
	for i, line := range lines {
		lines[i] = strings.TrimRight(line, " \t") // the parser refuses a tab on a blank line
	}
	return strings.Join(lines, "\n"), true
}

func fromUTF16(data []byte, order binary.ByteOrder) string {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	// Half a character is kept, for checkCharacters to find.
	return string(utf16.Decode(units)) + strings.Repeat("\xff", len(data)%2)
}

// checkCharacters reports whether text has only characters that YAML allows.
func (r *report) checkCharacters(text string) bool {
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) {
			r.failf(i+1, "this line is not valid UTF-8; save the file as UTF-8")
			return false
		}
		for _, c := range line {
			if unicode.IsControl(c) && c != '\t' {
				r.failf(i+1, "this line has the control character %U; delete it", c)
				return false
			}
		}
	}
	return true
}

// lookalike names a character that comes with text pasted from a web page,
// and that YAML takes for a letter. For any other it returns "".
func lookalike(c rune) string {
	switch {
	case c < utf8.RuneSelf:
		return ""
	case unicode.IsSpace(c):
		return "a no-break or other special space"
	case unicode.Is(unicode.Cf, c):
		return "an invisible character"
	case unicode.Is(unicode.Quotation_Mark, c):
		return "a typographic quotation mark"
	case unicode.Is(unicode.Dash, c):
		return "a typographic dash"
	}
	return ""
}
