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

// draw charts the worst run of each figure that has a target.
func draw(figures []figure, path string) error {
	var (
		labels plotter.XYLabels
		ratios plotter.Values
		names  []string
	)
	for _, f := range slices.Backward(figures) { // the axis counts upwards
		if f.target > 0 {
			worst := slices.Min(f.ratios)
			labels.XYs, labels.Labels = append(labels.XYs, plotter.XY{X: worst, Y: float64(len(names))}), append(labels.Labels, fmt.Sprintf("%.2f", worst))
			names, ratios = append(names, f.name), append(ratios, worst)
		}
	}
	if len(names) == 0 {
		return errors.New("no workload with a target was run, so there is nothing to chart")
	}
	plot.DefaultFont = font.Font{Typeface: "Liberation", Variant: "Sans"}
	plotter.DefaultFont = plot.DefaultFont
	p := plot.New()
	p.Title.Text = fmt.Sprintf("highread's throughput on 4+4 memcached, the worst of %d runs", *runs)
	p.X.Label.Text, p.Y.Label.Text = "times bradfitz/gomemcache", "workload, goroutines"

	bars, err := plotter.NewBarChart(ratios, 13)
	if err != nil {
		return err
	}
	bars.Horizontal, bars.Color, bars.LineStyle.Width = true, color.RGBA{R: 20, G: 100, B: 190, A: 255}, 0
	level, err := plotter.NewLine(plotter.XYs{{X: 1, Y: -0.5}, {X: 1, Y: float64(len(names)) - 0.5}})
	if err != nil {
		return err
	}
	level.Color = color.Gray{Y: 170}
	numbers, err := plotter.NewLabels(labels)
	if err != nil {
		return err
	}
	numbers.Offset = vg.Point{X: 3}
	for i := range numbers.TextStyle {
		numbers.TextStyle[i].YAlign = drawing.YCenter
	}
	p.Add(level, bars, numbers)
	p.NominalY(names...)
	p.X.Max *= 1.08
	return p.Save(8*vg.Inch, vg.Length(80+20*len(names)), path)
}
