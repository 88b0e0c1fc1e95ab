package report

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"customeredge/voice"
)

func (m *markup) findings(findings []voice.Finding) {
	for _, f := range findings {
		m.printf(`<div class="finding bad"><b>%s</b><br>%s<br><span class=dim>%s</span></div>`, f.Text, f.Evidence, f.Advice)
	}
}

func (m *markup) contact(c voice.Contact) {
	row := contactColumns().row(c)
	m.row("td", row)
	if len(c.Diagnosis) > 0 {
		m.printf("<tr><td colspan=%d>", len(row))
		m.findings(c.Diagnosis)
	}
}

// breakdown says what went wrong most often, before the calls themselves.
func (m *markup) breakdown(b *Breakdown) {
	if b.Problems > 1 {
		m.printf("<h2>What went wrong</h2><div class=card>")
		for _, cause := range b.Cause.commonestFirst() {
			g := b.Cause[cause]
			m.printf(`<div class="finding bad"><b>%s: %d of the calls</b><br>For example: %s %s<br><span class=dim>%s</span></div>`,
				causeName(voice.Cause(cause)), g.Calls, g.example.Text, g.example.Evidence, g.example.Advice)
		}
		m.printf("</div>")
	}
	m.printf("<div class=totals>")
	for _, rows := range b.tables() {
		m.printf("<div class=card><table>")
		m.row("th", rows[0])
		for _, row := range rows[1:] {
			m.row("td", row)
		}
		m.printf("</table></div>")
	}
	m.printf("</div>\n")
}

func (h *htmlWriter) messages(m *markup, c voice.Call) {
	switch {
	case c.Messages[0].Text == "":
		return
	case h.textBytes > maxTextBytes:
		m.printf("<p class=dim>The page has no room for more messages. Choose the call with --call-id.</p>")
		return
	}
	before := m.Len()
	m.printf("<details><summary>The messages in full</summary>")
	for _, msg := range c.Messages {
		m.printf("<p class=dim>%s, %s → %s</p><pre>%s</pre>", offset(msg.Time.Sub(c.Messages[0].Time)), msg.Src, msg.Dst, strings.TrimSpace(msg.Text))
	}
	m.printf("</details>")
	h.textBytes += int64(m.Len() - before)
}

// players embeds each side's audio as it was heard.
func (h *htmlWriter) players(m *markup, c voice.Call) {
	if h.sounds == "" {
		return
	}
	for _, side := range []voice.Side{voice.Caller, voice.Callee} {
		name := fmt.Sprintf("call-%d-%s-heard.wav", c.Number, side)
		info, err := os.Stat(filepath.Join(h.sounds, name))
		if err != nil {
			continue
		}
		var sound []byte
		if h.soundBytes+info.Size() <= maxSoundBytes {
			sound, _ = os.ReadFile(filepath.Join(h.sounds, name)) // the page then says where it is
		}
		if h.soundBytes += int64(len(sound)); sound == nil {
			m.printf("<p class=dim>The %s's audio is not in the page. It is in %s.</p>", side, name)
			continue
		}
		m.printf(`<figure><figcaption class=dim>The %s, as heard here</figcaption><audio controls preload=metadata src="data:audio/wav;base64,%s"></audio></figure>`,
			side, base64.StdEncoding.EncodeToString(sound))
	}
}
