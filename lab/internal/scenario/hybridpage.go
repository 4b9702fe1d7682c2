package scenario

import (
	"bytes"
	_ "embed" // for the template
	"fmt"
	"html/template"
	"os"
	"slices"
	"strings"
)

//go:embed hybridpage.html
var pageTemplate string

// A panel shows one quantity. Its bars' lengths are in percent of the longest.
type panel struct {
	Title  string
	Groups []barGroup
}

type barGroup struct {
	Routers int
	Bars    []bar
}

type bar struct {
	Label, Class, Value string
	Length, Low, Span   float64
}

// writePage draws the hybrid scenario's results. An empty path means no page.
func writePage(path string, all outcomes, crowd float64) error {
	if path == "" {
		return nil
	}
	type row struct {
		Motion string
		Panels []panel
	}
	var rows []row
	for _, motion := range motions {
		r := row{Motion: motion}
		for _, q := range quantities {
			r.Panels = append(r.Panels, all.panel(motion, q))
		}
		rows = append(rows, r)
	}
	var page bytes.Buffer
	if err := template.Must(template.New("").Parse(pageTemplate)).Execute(&page, map[string]any{
		"Rows": rows, "Seeds": len(distinct(all, func(o outcome) uint64 { return o.Seed })), "Crowd": 100 * crowd,
		"Senders": hybridSenders, "Offered": hybridSenders * hybridFlowKbps, "Uplink": hybridUplinkKbps,
	}); err != nil {
		return err
	}
	return os.WriteFile(path, page.Bytes(), 0o644)
}

func (all outcomes) panel(motion string, q quantity) panel {
	p := panel{Title: q.title}
	longest := 1e-9
	for _, o := range all {
		longest = max(longest, o.Values[q.name])
	}
	for _, routers := range distinct(all, func(o outcome) int { return o.Routers }) {
		group := barGroup{Routers: routers}
		for _, contender := range distinct(all, func(o outcome) string { return o.Contender }) {
			c := cell{routers, motion, contender}
			s := all.of(c, q.name)
			b := bar{
				Label: strings.Replace(contender, "_percent", "%", 1), Class: "peer", Value: fmt.Sprintf("%.0f", s.median()),
				Length: 100 * s.median() / longest,
				Low:    100 * slices.Min(s) / longest, Span: 100 * (slices.Max(s) - slices.Min(s)) / longest,
			}
			if contender == "olsr" {
				b.Label, b.Class = "OLSR alone", "alone"
			} else if b.Label != contender {
				b.Class = "steered"
			}
			if slices.ContainsFunc(all, func(o outcome) bool { return o.HostBound && o.cell() == c }) {
				b.Value += "*"
			}
			group.Bars = append(group.Bars, b)
		}
		p.Groups = append(p.Groups, group)
	}
	return p
}
