package scenario

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"meshflow/lab/internal/bench"
)

var feedTitles = map[bench.Feed]string{
	bench.RawFrames:     "Fed raw frames, as by a network card",
	bench.SocketBuffers: "Fed socket buffers, as by a Wi-Fi driver",
}

const plotFrame = `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">
<rect width="100%%" height="100%%" fill="white"/>
<text x="12" y="28" font-size="15">Router CPU time for each 64-byte packet, in ns (median and range; shorter is better)</text>
%s</svg>
`

// plot draws each case's cost as a bar, with a line for its range. An empty path means no plot.
func plot(path string, cases []speedCase, cost results) error {
	if path == "" {
		return nil
	}
	const width, barsAt, barsWidth, row = 760, 260, 430, 24
	cases = slices.DeleteFunc(slices.Clone(cases), func(c speedCase) bool { return c.label == "" })
	var longest float64
	for _, c := range cases {
		longest = max(longest, slices.Max(cost[c.name]))
	}
	x := func(ns float64) float64 { return barsAt + barsWidth*ns/longest }
	var body strings.Builder
	y := 30
	for i, c := range cases {
		if i == 0 || c.feed != cases[i-1].feed {
			y += row + 12
			fmt.Fprintf(&body, `<text x="12" y="%d" font-weight="bold">%s</text>`+"\n", y, feedTitles[c.feed])
		}
		y += row
		s := cost[c.name]
		fill := either(strings.HasPrefix(c.label, "meshflow"), "#1f77b4", "#9aa5b1")
		fmt.Fprintf(&body, `<text x="%d" y="%d" text-anchor="end">%s</text>`, barsAt-8, y, c.label)
		fmt.Fprintf(&body, `<rect x="%d" y="%d" width="%.0f" height="16" fill="%s"/>`, barsAt, y-13, x(s.median())-barsAt, fill)
		fmt.Fprintf(&body, `<path d="M%.0f %dH%.0f" stroke="black"/>`, x(slices.Min(s)), y-5, x(slices.Max(s)))
		fmt.Fprintf(&body, `<text x="%.0f" y="%d">%.0f</text>`+"\n", x(slices.Max(s))+6, y, s.median())
	}
	return os.WriteFile(path, fmt.Appendf(nil, plotFrame, width, y+20, &body), 0o644)
}
