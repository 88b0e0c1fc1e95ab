package bench

import (
	"bytes"
	"fmt"
	"html"
	"math"
)

// The chart's layout, in pixels.
const (
	chartWidth = 760
	plotLeft   = 230 // the labels end here
	plotWidth  = 470
	plotTop    = 56
	rowHeight  = 44
	barHeight  = 20
)

// longestBar is where bars are cut, so that one far lead does not squash the others.
const longestBar = 3

// The background is opaque, so that the chart reads on a dark page too.
const chartStyle = `<style>
text { font: 13px sans-serif; fill: #1f2328 }
.note { font-size: 12px; fill: #59636e }
.met { fill: #6aa5dc } .missed { fill: #e8a04c }
.grid { stroke: #e1e4e8 } .level { stroke: #59636e } .spread { stroke: #1f2328 } .target { stroke: #b3261e; stroke-width: 3 }
</style>
<rect width="100%" height="100%" fill="#fff"/>
`

// drawChart draws each row's ratio as a bar, with its spread and its target.
func drawChart(rows []result) []byte {
	most := 1.0
	for _, r := range rows {
		most = max(most, r.ratio(1).most, r.target)
	}
	most = min(most, longestBar)
	step := math.Ceil(most/2) / 4 // for at most eight grid lines
	x := func(ratio float64) float64 { return plotLeft + plotWidth*min(ratio, most)/(math.Ceil(most/step)*step) }
	bottom := float64(plotTop + rowHeight*len(rows))

	var b bytes.Buffer
	line := func(class string, x1, y1, x2, y2 float64) {
		fmt.Fprintf(&b, `<line class="%s" x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f"/>`+"\n", class, x1, y1, x2, y2)
	}
	text := func(class, anchor string, x, y float64, s string) {
		fmt.Fprintf(&b, `<text class="%s" text-anchor="%s" x="%.1f" y="%.1f">%s</text>`+"\n", class, anchor, x, y, html.EscapeString(s))
	}
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%.0f" viewBox="0 0 %[1]d %.0[2]f">`+"\n%s", chartWidth, bottom+30, chartStyle)
	text("title", "start", plotLeft, 22, "The rate of ces as a multiple of the peer's")
	text("note", "start", plotLeft, 40, fmt.Sprintf("Bar: median, cut at %d. Black line: least to most. Red mark: target.", longestBar))
	for v := 0.0; v < most+step; v += step {
		line("grid", x(v), plotTop, x(v), bottom)
		text("note", "middle", x(v), bottom+18, fmt.Sprint(v))
	}
	line("level", x(1), plotTop, x(1), bottom)
	for i, r := range rows {
		y, ratio, class := plotTop+rowHeight*(float64(i)+0.5), r.ratio(1), "missed"
		if r.met() {
			class = "met"
		}
		text("work", "end", plotLeft-12, y-2, r.title)
		text("note", "end", plotLeft-12, y+13, r.contenders[1].name)
		fmt.Fprintf(&b, `<rect class="%s" x="%d" y="%.1f" width="%.1f" height="%d"/>`+"\n", class, plotLeft, y-barHeight/2, x(ratio.median)-plotLeft, barHeight)
		line("target", x(r.target), y-barHeight/2-4, x(r.target), y+barHeight/2+4)
		line("spread", x(ratio.least), y, x(ratio.most), y)
		text("ratio", "end", chartWidth-12, y+4, figure(ratio.median))
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}
