package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

const catalogSize = 1000

var errNoProduct = errors.New("no such product")

type product struct {
	ID    int    `json:"id"`
	Name  string `json:"name"`
	Cents int    `json:"cents"`
	// Load says which of the catalog's answers this is, so a cached one is easy to tell.
	Load int64 `json:"load"`
}

// catalog stands for a database. It has the products 1 to catalogSize.
type catalog struct {
	delay time.Duration
	loads atomic.Int64
}

func (c *catalog) product(ctx context.Context, id int) (product, error) {
	load := c.loads.Add(1)
	select {
	case <-time.After(c.delay):
	case <-ctx.Done():
		return product{}, ctx.Err()
	}
	if id < 1 || id > catalogSize {
		return product{}, errNoProduct
	}
	return product{ID: id, Name: fmt.Sprintf("Product %d", id), Cents: 99 + 100*id, Load: load}, nil
}
