package scenario

import (
	"bytes"
	_ "embed" // for the template
	"html/template"
	"os"
	"regexp"
	"slices"
	"strings"
)

//go:embed linkspage.html
var linksTemplate string

var linkTitles = []quantity{
	{deliveredPercent, "Delivered, %"}, {outageSeconds, "Outage, s"}, {lostPerFade, "Time lost ÷ time faded"},
	{controlBytes, "Control bytes/s of a router"}, {routeChanges, "Route changes"}, {loopedPackets, "Looped packets"},
}

// writeLinksPage draws a row of panels for each phase. An empty path means no page.
func writeLinksPage(path string, all *linkResults) error {
	if path == "" {
		return nil
	}
	type row struct {
		Phase  string
		Panels []panel
	}
	var rows []row
	for _, phase := range all.phases {
		r := row{Phase: phaseTitle(phase)}
		for _, q := range linkTitles {
			superseded := q.name == deliveredPercent && all.of(phase, lostPerFade, "meshflow") != nil
			if all.of(phase, q.name, "meshflow") != nil && !superseded {
				r.Panels = append(r.Panels, panel{q.title, []barGroup{{Bars: all.bars(phase, q.name)}}})
			}
		}
		rows = append(rows, r)
	}
	var page bytes.Buffer
	if err := template.Must(template.New("").Parse(linksTemplate)).Execute(&page, rows); err != nil {
		return err
	}
	return os.WriteFile(path, page.Bytes(), 0o644)
}

// phaseTitle turns loss_20_udp into "20% loss, UDP".
func phaseTitle(phase string) string {
	title := regexp.MustCompile(`loss_(\d+)`).ReplaceAllString(phase, "$1% loss")
	title = regexp.MustCompile(`moving_(\d+)`).ReplaceAllString(title, "moving at $1 m/s")
	return strings.NewReplacer("_udp", ", UDP", "_tcp", ", TCP", "_", " ").Replace(title)
}

func (all *linkResults) bars(phase, quantity string) (bars []bar) {
	longest := either(quantity == deliveredPercent, 100, 1e-9)
	for _, daemon := range all.daemons {
		longest = max(longest, slices.Max(all.of(phase, quantity, daemon)))
	}
	for _, daemon := range all.daemons {
		s := all.of(phase, quantity, daemon)
		bars = append(bars, bar{
			Label: daemon, Class: either(daemon == "meshflow", "ours", "peer"), Value: figureText(s.mean()),
			Length: 100 * s.mean() / longest, Low: 100 * slices.Min(s) / longest, Span: 100 * (slices.Max(s) - slices.Min(s)) / longest,
		})
	}
	return bars
}
