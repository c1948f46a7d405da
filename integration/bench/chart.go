package main

import (
	"errors"
	"fmt"
	"image/color"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	drawing "gonum.org/v1/plot/vg/draw"
)

// draw charts the clients' ratios. The raw socket would flatten the rest, and go-memcache
// runs few of the workloads, so both are left out.
func draw(rows []row, path string) error {
	if len(rows) == 0 {
		return errors.New("no main workload was run, so there is nothing to chart")
	}
	slices.Reverse(rows) // the axis counts upwards
	plot.DefaultFont = font.Font{Typeface: "Liberation", Variant: "Sans"}
	plotter.DefaultFont = plot.DefaultFont
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = "Throughput on 4+4 memcached", "times bradfitz/gomemcache", "workload, goroutines"
	p.Legend.Top = true

	const thickness = 9
	shades := []color.Color{color.Gray{Y: 200}, color.Gray{Y: 140}, color.RGBA{R: 20, G: 100, B: 190, A: 255}}
	var labels plotter.XYLabels
	var names []string
	for y, r := range rows {
		names = append(names, r.workload.String())
		labels.XYs = append(labels.XYs, plotter.XY{X: r.ratios[ours], Y: float64(y)})
		labels.Labels = append(labels.Labels, fmt.Sprintf("%.2f", r.ratios[ours]))
	}
	for i, shade := range slices.Backward(shades) {
		var ratios plotter.Values
		for _, r := range rows {
			ratios = append(ratios, r.ratios[i])
		}
		bars, err := plotter.NewBarChart(ratios, thickness)
		if err != nil {
			return err
		}
		bars.Horizontal, bars.Color, bars.LineStyle.Width, bars.Offset = true, shade, 0, vg.Length((i-1)*thickness)
		p.Add(bars)
		p.Legend.Add(contestants[i], bars)
	}
	figures, err := plotter.NewLabels(labels)
	if err != nil {
		return err
	}
	figures.Offset = vg.Point{X: 3, Y: thickness - 1}
	for i := range figures.TextStyle {
		figures.TextStyle[i].YAlign = drawing.YCenter
	}
	p.Add(figures)
	p.NominalY(names...)
	p.X.Max *= 1.08
	return p.Save(8*vg.Inch, vg.Length(80+36*len(rows)), path)
}
