package scenario

import (
	"fmt"
	"math"
	"os"
	"strings"
)

const plotFrame = `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">
<rect width="100%%" height="100%%" fill="white"/>
<text x="12" y="26" font-size="15">Forwarding speed, as a multiple of the kernel's without a firewall (longer is better)</text>
<text x="12" y="46" fill="#555">Blue is meshflow, grey a bare redirect at the same hook, and the black line the kernel.</text>
%s</svg>
`

var panelTitles = map[string]string{"xdp": "XDP, fed raw frames", "tc": "tc, fed socket buffers"}

// plotMatrix draws a panel of bars for each hook. An empty path means no plot.
func plotMatrix(path string, rows []matrixRow, cells map[string]matrixCell) error {
	if path == "" {
		return nil
	}
	const labelsWidth, panelWidth, barsWidth, top, rowHeight = 380, 290, 230, 84, 22
	var body strings.Builder
	baseline := func(row int) int { return top + (row+1)*rowHeight }
	for i, row := range rows {
		fmt.Fprintf(&body, `<text x="%d" y="%d" text-anchor="end">%s</text>`+"\n", labelsWidth-10, baseline(i), row.label)
	}
	for panel, hook := range matrixHooks {
		left := float64(labelsWidth + panel*panelWidth)
		var longest float64
		for _, row := range rows {
			if cell, ok := cells[hook+"_"+row.name]; ok {
				longest = max(longest, cell.timesKernel.median(), cell.bareTimesKernel())
			}
		}
		scale := barsWidth / math.Max(longest, 1)
		fmt.Fprintf(&body, `<text x="%.0f" y="%d" font-weight="bold">%s</text>`+"\n", left, top-4, panelTitles[hook])
		for i, row := range rows {
			cell, ok := cells[hook+"_"+row.name]
			if !ok {
				continue
			}
			const bar = `<rect x="%.0f" y="%d" width="%.0f" height="15" fill="%s"/>`
			fmt.Fprintf(&body, bar, left, baseline(i)-12, scale*cell.bareTimesKernel(), "#d5dae0")
			fmt.Fprintf(&body, bar, left, baseline(i)-12, scale*cell.timesKernel.median(), "#1f77b4")
			fmt.Fprintf(&body, `<text x="%.0f" y="%d">%.2f</text>`+"\n", left+barsWidth+6, baseline(i), cell.timesKernel.median())
		}
		fmt.Fprintf(&body, `<path d="M%.0f %dV%d" stroke="black"/>`+"\n", left+scale, top+4, baseline(len(rows)-1)+8)
	}
	return os.WriteFile(path, fmt.Appendf(nil, plotFrame, labelsWidth+2*panelWidth, baseline(len(rows)), &body), 0o644)
}

func (c matrixCell) bareTimesKernel() float64 { return c.timesKernel.over(c.shareOfBare).median() }
