package pairing

import (
	"bytes"
	"image"
	"image/color"
	"image/png"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// scan reads the QR code in a command's output, as a camera would from a dark terminal.
func scan(t *testing.T, h *testbed.Host, output string) string {
	t.Helper()
	bedtest.Need(t, "zbarimg")
	const scale, side = 4, 100
	picture := image.NewGray(image.Rect(0, 0, side*scale, side*scale))
	y := 0
	for line := range strings.Lines(output) {
		if !strings.HasPrefix(line, "█") {
			continue
		}
		for x, c := range []rune(line) {
			for i := range 2 * scale * scale {
				if isUpper := i < scale*scale; c == '█' || c == '▀' && isUpper || c == '▄' && !isUpper {
					picture.SetGray(x*scale+i%scale, y*scale+i/scale, color.Gray{255})
				}
			}
		}
		y += 2
	}
	var file bytes.Buffer
	check(t, png.Encode(&file, picture))
	check(t, h.WriteFile("code.png", file.Bytes()))
	return bedtest.Must(h.Run(t.Context(), "zbarimg", "--quiet", "--raw", "--oneshot", "--nodbus", "code.png"))(t)
}
